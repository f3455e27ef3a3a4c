'use strict'

// Random traffic on real sockets, held against a model of what must run. bench/soak.ts runs it at length.

const http2 = require('node:http2')
const net = require('node:net')
const { Readable } = require('node:stream')
const fc = require('fast-check')
const Fastify = require('fastify')
const deferPlugin = require('fastify-defer')
const { latch, turns } = require('./app')
const { HOST, httpText, listen } = require('./client')

const PARALLEL_CONNECTIONS = 16
const UNREACHED_TIMEOUT = 600_000

async function * chunks (broken) {
  yield 'first'
  await turns(2)
  if (broken) throw new Error('broken stream')
  yield 'last'
}

/** Nobody answers for a handler that throws after its hijack, so this ends the response itself. */
function throwAfterHijack (reply) {
  turns(2).then(() => reply.raw.writeHead(500).end())
  throw new Error('failed')
}

const endings = {
  value: { ok: true, finish: () => ({ done: true }) },
  nothing: { ok: true, finish: (reply) => { reply.code(204) } },
  send: { ok: true, finish: (reply) => reply.code(201).send('made') },
  stream: { ok: true, finish: () => Readable.from(chunks(false)) },
  refusal: { ok: false, finish: (reply) => { reply.code(403) } },
  hijackAndWrite: { ok: true, hijacks: true, finish: (reply) => { reply.raw.writeHead(201).end() } },
  hijackAndRefuse: { ok: false, hijacks: true, finish: (reply) => { reply.raw.writeHead(500).end() } },
  hijackAndThrow: { ok: false, hijacks: true, finish: throwAfterHijack },
  throw: { ok: false, finish: () => { throw new Error('failed') } },
  brokenStream: { ok: false, finish: () => Readable.from(chunks(true)) }
}

const connectionPlan = fc.record({
  http2: fc.boolean(),
  hangUp: fc.option(fc.record({ turns: fc.nat(6), reset: fc.boolean() }), { freq: 2 }),
  requests: fc.array(fc.record({
    method: fc.constantFrom('GET', 'POST'),
    ending: fc.constantFrom(...Object.keys(endings)),
    turns: fc.nat(8),
    defers: fc.constantFrom('first', 'last', 'late'),
    hook: fc.boolean(),
    handlerTimeout: fc.boolean(),
    readsSignal: fc.boolean()
  }), { minLength: 1, maxLength: 5 })
})

function buildServer (records, serverOptions) {
  const app = Fastify(serverOptions).register(deferPlugin)
  const recordOf = (request) => records[request.query.id]
  const note = (record, what, { outcome }) => record.ran.push({ what, outcome, early: record.state === 'started' })

  async function handler (request, reply) {
    const record = recordOf(request)
    const deferBoth = () => {
      request.defer(async (context) => note(record, 'plain', context))
      request.defer((context) => note(record, 'always', context)).always()
    }
    record.state = 'started'
    record.onStart()
    if (record.readsSignal) record.signal = request.signal
    if (endings[record.ending].hijacks) reply.hijack()
    // Node 24 leaves the connection stalled when a response breaks while it is queued behind another.
    const isHttp1 = !request.raw.stream
    if (record.ending === 'brokenStream' && isHttp1) reply.raw.once('close', () => request.socket.destroy())
    if (record.defers === 'first') deferBoth()
    await turns(record.turns)
    if (record.defers === 'last') deferBoth()
    if (record.defers === 'late') record.late = turns(record.turns).then(deferBoth)
    record.state = 'ended'
    return endings[record.ending].finish(reply)
  }

  const terminate = (request, _reply, context) => note(recordOf(request), 'hook', context)
  for (const hook of [false, true]) {
    const route = { method: ['GET', 'POST'], handler, config: { defer: hook ? { terminate } : {} } }
    app.route({ ...route, url: `/${hook}/false` })
    app.route({ ...route, url: `/${hook}/true`, handlerTimeout: UNREACHED_TIMEOUT })
  }
  return app
}

const pathOf = ({ hook, handlerTimeout, id }) => `/${hook}/${handlerTimeout}?id=${id}`

function overHttp1 (url, requests) {
  const socket = net.connect(new URL(url).port, HOST).on('error', () => {}).resume()
  const texts = requests.map((request) => {
    const isLast = request === requests.at(-1)
    return httpText(pathOf(request), request.method, isLast ? 'connection: close\r\n' : '')
  })
  socket.write(texts.join(''))

  function hangUp (reset) {
    const isOpen = !socket.destroyed && !socket.writableEnded
    if (reset && isOpen) socket.resetAndDestroy()
    else socket.destroy()
  }
  return { connection: socket, hangUp }
}

function overHttp2 (url, requests) {
  const session = http2.connect(url).on('error', () => {})
  let openStreams = requests.length

  function send (request) {
    const isPost = request.method === 'POST'
    const bodyHeaders = isPost ? { 'content-type': 'application/json' } : {}
    const stream = session.request({ ':path': pathOf(request), ':method': request.method, ...bodyHeaders })
    stream.on('error', () => {})
    stream.on('close', () => {
      openStreams--
      if (openStreams === 0) session.close()
    })
    stream.resume()
    stream.end(isPost ? '{}' : undefined)
    return stream
  }
  const streams = requests.map(send)

  function hangUp (reset) {
    if (reset) streams.forEach((stream) => stream.close(http2.constants.NGHTTP2_CANCEL))
    else session.destroy()
  }
  return { connection: session, hangUp }
}

/** What is wrong with the work that one request ran, if anything. */
function judge ({ state, ending, hook, ran }) {
  const times = (what) => ran.filter((entry) => entry.what === what).length
  if (state !== 'ended') {
    const ranTooMuch = times('plain') > 0 || times('always') > 0 || times('hook') > 1
    return ranTooMuch ? 'ran without a handler' : undefined
  }

  // A stream cannot break once its client has gone, because Fastify stops reading it.
  const ok = endings[ending].ok || (ending === 'brokenStream' && ran.some(({ outcome }) => outcome.aborted))
  if (ran.some(({ outcome }) => outcome.error?.code === 'FST_DEFER_NO_OUTCOME')) return 'got no outcome'
  if (ran.some((entry) => entry.early)) return 'ran before its handler ended'
  if (!ok && times('plain') > 0) return 'ran for a failed request'

  const expectedTimes = { plain: ok ? 1 : 0, always: 1, hook: hook ? 1 : 0 }
  for (const [what, expected] of Object.entries(expectedTimes)) {
    if (times(what) < expected) return `lost ${what}`
    if (times(what) > expected) return `ran ${what} twice`
  }
}

/** Draws a plan for each connection, until there are `count` requests. Each request has a record of what it did. */
function drawPlans (seed, count) {
  const records = []
  const plans = []
  for (const plan of fc.sample(fc.noBias(connectionPlan), { seed, numRuns: count })) {
    if (records.length >= count) break
    plan.requests = plan.requests.slice(0, count - records.length)
    plan.started = latch()
    for (const request of plan.requests) {
      Object.assign(request, { id: records.length, ran: [], onStart: plan.started.open })
      records.push(request)
    }
    plans.push(plan)
  }
  return { plans, records }
}

async function runChaos ({ seed, requests }) {
  const { plans, records } = drawPlans(seed, requests)
  const apps = [buildServer(records, {}), buildServer(records, { http2: true })]
  const [http1Url, http2Url] = await Promise.all(apps.map(listen))

  // All the clients take their next plan from this one iterator.
  const remainingPlans = plans.values()
  async function runClient () {
    for (const plan of remainingPlans) {
      const client = plan.http2 ? overHttp2(http2Url, plan.requests) : overHttp1(http1Url, plan.requests)
      const closed = new Promise((resolve) => client.connection.once('close', resolve))
      if (plan.hangUp) {
        await plan.started
        await turns(plan.hangUp.turns)
        client.hangUp(plan.hangUp.reset)
      }
      await closed
    }
  }
  await Promise.all(Array.from({ length: PARALLEL_CONNECTIONS }, runClient))

  // This is longer than any handler and its late call take.
  await turns(20)
  await Promise.all(records.map((record) => record.late))
  await Promise.all(apps.map((app) => app.close()))

  const judged = records.map((record) => ({ problem: judge(record), ...record }))
  return {
    requests: records.length,
    handled: records.filter(({ state }) => state === 'ended').length,
    aborted: records.filter(({ ran }) => ran.some(({ outcome }) => outcome.aborted)).length,
    ran: records.reduce((sum, { ran }) => sum + ran.length, 0),
    completed: apps.reduce((sum, app) => sum + app.deferStats().completed, 0),
    violations: judged.filter(({ problem }) => problem !== undefined)
  }
}

module.exports = { runChaos }
