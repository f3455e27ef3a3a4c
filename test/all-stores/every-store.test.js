'use strict'

// Which jobs of a request run, and how their attempts go. Both are the same on every store.

const { Readable } = require('node:stream')
const tap = require('tap')
const { UnrecoverableError } = require('bullmq')
const { defer } = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { call, latch, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { jobIn, journal } = require('../helpers/queue')
const { everyStore, notingApp } = require('../helpers/stores')

/** Calls `dispatchJobs` in the handler of one request, which succeeds. */
async function dispatchFromRequest (t, app, dispatchJobs) {
  app.get('/', async (request) => {
    dispatchJobs(request)
    return ''
  })
  const response = await app.inject('/')
  t.equal(response.statusCode, 200)
}

for (const [store, needs, start] of everyStore(tap)) {
  tap.test(`${store}: the status decides if a job runs, unless the call or the route says always`, needs, async (t) => {
    const { app, noted } = await notingApp(t, start)
    async function handler (request) {
      for (const always of [undefined, true, false]) request.dispatch('note', String(always), { always })
      return new Response(null, { status: Number(request.params.status) })
    }
    app.get('/plain/:status', handler)
    app.get('/always/:status', { config: { defer: { always: true } } }, handler)

    const cases = [
      { url: '/plain/302', expected: ['undefined', 'true', 'false'] },
      { url: '/plain/400', expected: ['true'] },
      { url: '/always/500', expected: ['undefined', 'true'] }
    ]
    for (const { url, expected } of cases) {
      await app.inject(url)
      t.strictSame(await noted(), expected, url)
    }
  })

  tap.test(`${store}: the status that middleware and later hooks leave decides if a job runs`, needs, async (t) => {
    const { app, noted } = await notingApp(t, start)
    await app.register(middlewarePlugin)
    async function refuse (_request, reply, next) {
      await next()
      await nextTurn()
      reply.code(403)
    }
    async function rescue (_request, reply) {
      reply.code(200)
    }
    app.get('/refused', { config: { middleware: refuse } }, async (request) => {
      request.dispatch('note', 'refused')
      return ''
    })
    app.get('/rescued', { onSend: rescue }, async (request) => {
      request.dispatch('note', 'rescued')
      throw new Error('failed')
    })

    await app.inject('/refused')
    await app.inject('/rescued')
    t.strictSame(await noted(), ['rescued'])
  })

  for (const [transport, { start: startRequest, server }] of Object.entries(transports)) {
    tap.test(`${store}: after a hang-up over ${transport}, the status still decides if jobs run`, needs, async (t) => {
      const { app, noted } = await notingApp(t, start, {}, server)
      let started
      let left
      app.post('/:status', async (request, reply) => {
        request.dispatch('note', 'before')
        started.open()
        await left
        request.dispatch('note', 'after')
        reply.code(request.params.status)
      })

      const cases = [{ status: 204, expected: ['before', 'after'] }, { status: 409, expected: [] }]
      for (const { status, expected } of cases) {
        started = latch()
        left = latch()
        const client = await startRequest(app, `/${status}`, 'POST')
        await started
        await client.hangUp()
        left.open()
        t.strictSame(await noted(), expected)
      }
    })
  }

  tap.test(`${store}: jobs of hijacked replies, streams and callbacks follow the outcome`, needs, async (t) => {
    const { app, noted } = await notingApp(t, start)
    app.get('/hijacked/:status', (request, reply) => {
      request.dispatch('note', request.url)
      reply.hijack()
      reply.raw.writeHead(Number(request.params.status)).end()
    })
    app.get('/callback/:status', async (request, reply) => {
      request.defer(() => request.dispatch('note', request.url)).always()
      return reply.code(request.params.status).send()
    })
    app.get('/stream', async (request) => {
      async function * chunks () {
        yield 'chunk'
        request.dispatch('note', request.url)
      }
      return Readable.from(chunks())
    })

    const urls = ['/hijacked/200', '/hijacked/500', '/callback/200', '/callback/500', '/stream']
    for (const url of urls) await call(app, url)
    t.strictSame(await noted(), ['/hijacked/200', '/callback/200', '/stream'])
  })

  tap.test(`${store}: the payload is copied through JSON at the call, and anew for each attempt`, needs, async (t) => {
    const seen = journal()
    const { app } = await start(t, {
      mutate (payload, { attempt }) {
        seen.add(structuredClone(payload))
        payload.list.push('from the first attempt')
        if (attempt === 1) throw new Error('once more')
      },
      note: (payload) => seen.add(payload)
    })

    await dispatchFromRequest(t, app, (request) => {
      for (const payload of [undefined, null, 0, false, 'text\u0000\ud800']) request.dispatch('note', payload)
      const payload = { list: [1], date: new Date(0), absent: undefined }
      request.dispatch('mutate', payload, { backoff: 0 })
      payload.list.push('after the call')
    })
    const copy = { list: [1], date: '1970-01-01T00:00:00.000Z' }
    t.strictSame(await seen.until(7), [undefined, null, 0, false, 'text\u0000\ud800', copy, copy])
  })

  tap.test(`${store}: a failing job gets three attempts under one id, then one report`, needs, async (t) => {
    const attempts = []
    function flaky (_payload, { attempt, id, signal, log }) {
      attempts.push({ attempt, id, isAborted: signal.aborted, canLog: typeof log.info === 'function' })
      throw new Error(`attempt ${attempt}`)
    }
    const { app, reports } = await start(t, { flaky })

    await dispatchFromRequest(t, app, (request) => {
      request.dispatch('flaky', {}, { backoff: { type: 'exponential', delay: 1 } })
    })
    t.match(await reports.until(1), { length: 1, 0: { name: 'flaky', error: { message: 'attempt 3' } } })
    const { id } = attempts[0]
    t.match(id, /^[\da-f-]{36}$/)
    t.strictSame(attempts, [1, 2, 3].map((attempt) => ({ attempt, id, isAborted: false, canLog: true })))
  })

  tap.test(`${store}: a job is tried as often as attempts says, or until an UnrecoverableError`, needs, async (t) => {
    const attempts = []
    const { app, reports } = await start(t, {
      falsy (_payload, { attempt }) {
        attempts.push(`falsy ${attempt}`)
        return Promise.reject() // eslint-disable-line prefer-promise-reject-errors
      },
      async hopeless (_payload, { attempt }) {
        attempts.push(`hopeless ${attempt}`)
        throw new UnrecoverableError('no')
      }
    })

    await dispatchFromRequest(t, app, (request) => {
      request.dispatch('falsy', {}, { attempts: 2, backoff: 1 })
      request.dispatch('hopeless', {}, { backoff: 1 })
    })
    await reports.until(2)
    t.strictSame(attempts.sort(), ['falsy 1', 'falsy 2', 'hopeless 1'])
  })

  tap.test(`${store}: a job that throws what cannot be read is still tried again and reported`, needs, async (t) => {
    // A line that the logger cannot write goes to the console.
    t.capture(console, 'error')
    function refuseToBeRead () {
      throw new Error('unreadable')
    }
    const unreadable = {
      bare: () => Object.create(null),
      message: () => ({ message: Object.create(null) }),
      getter: () => Object.defineProperty(new Error(), 'message', { get: refuseToBeRead })
    }
    const { app, reports } = await start(t, { work: (kind) => Promise.reject(unreadable[kind]()) })

    for (const kind of Object.keys(unreadable)) {
      const { id } = await app.dispatch('work', kind, { attempts: 2, backoff: 0 })
      t.match(await jobIn(app, id, 'failed'), { attempts: 2, error: /cannot be shown/ }, kind)
    }
    await reports.until(3)
    t.equal(reports.entries.length, 3)
  })

  tap.test(`${store}: a delayed job waits, and holds nothing else up`, needs, async (t) => {
    const ran = journal()
    const { app } = await start(t, { note: (text) => ran.add({ text, at: Date.now() }) })

    const dispatchedAt = Date.now()
    await dispatchFromRequest(t, app, (request) => {
      request.dispatch('note', 'delayed', { delay: 500 })
      request.dispatch('note', 'prompt')
    })
    const runs = await ran.until(2)
    t.strictSame(runs.map(({ text }) => text), ['prompt', 'delayed'])
    t.ok(runs[1].at - dispatchedAt >= 499, 'the delayed job does not run before its time')
  })

  tap.test(`${store}: defer() in a job follows each attempt's outcome`, needs, async (t) => {
    const ran = []
    function job (_payload, { attempt }) {
      defer(() => ran.push(`plain ${attempt}`))
      defer(() => ran.push(`always ${attempt}`)).always()
      defer(() => { throw new Error('callback failed') }, 'broken')
      if (attempt === 1) throw new Error('once more')
    }
    const { app, reports } = await start(t, { job })

    await dispatchFromRequest(t, app, (request) => request.dispatch('job', {}, { backoff: 0 }))
    t.match(await reports.until(1), [{ name: 'broken', error: { message: 'callback failed' } }])
    t.strictSame(ran, ['always 1', 'plain 2', 'always 2'])
  })
}
