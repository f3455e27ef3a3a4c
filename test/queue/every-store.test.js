'use strict'

const { Readable } = require('node:stream')
const tap = require('tap')
const { defer } = require('fastify-defer')
const { call, latch, nextTurn } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { jobIn, journal } = require('../helpers/queue')
const { everyStore, notingApp } = require('../helpers/stores')

for (const [mode, testOptions, start] of everyStore(tap)) {
  /** Dispatches from one request. */
  async function dispatching (t, jobs, dispatch) {
    const { app, reports } = await start(t, jobs)
    app.get('/', async (request) => dispatch(request) ?? '')
    t.equal((await app.inject('/')).statusCode, 200)
    return reports
  }

  tap.test(`${mode}: the status decides, unless the call or the route says always`, testOptions, async (t) => {
    const { app, noted } = await notingApp(t, start)
    const handler = async (request) => {
      for (const always of [undefined, true, false]) request.dispatch('note', String(always), { always })
      return new Response(null, { status: Number(request.params.status) })
    }
    app.get('/plain/:status', handler)
    app.get('/always/:status', { config: { defer: { always: true } } }, handler)
    const expected = { '/plain/302': ['undefined', 'true', 'false'], '/plain/400': ['true'], '/always/500': ['undefined', 'true'] }
    for (const [url, notes] of Object.entries(expected)) {
      await app.inject(url)
      t.strictSame(await noted(), notes, url)
    }
  })

  tap.test(`${mode}: the status that middleware and later hooks leave is the one that counts`, testOptions, async (t) => {
    const { app, noted } = await notingApp(t, start)
    await app.register(require('fastify-defer/middleware'))
    const middleware = async (_request, reply, next) => { await next().then(nextTurn).then(() => reply.code(403).statusCode) }
    app.get('/refused', { config: { middleware } }, async (request) => request.dispatch('note', 'refused') && '')
    app.get('/rescued', { onSend: async (_request, reply) => { reply.code(200) } }, async (request) => {
      request.dispatch('note', 'rescued')
      throw new Error('failed')
    })
    await app.inject('/refused')
    await app.inject('/rescued')
    t.strictSame(await noted(), ['rescued'])
  })

  for (const [transport, { start: request, server }] of Object.entries(transports)) {
    tap.test(`${mode}: a hang-up over ${transport} changes nothing`, testOptions, async (t) => {
      const { app, noted } = await notingApp(t, start, {}, server)
      let started, left
      app.get('/blocker', () => left)
      app.post('/:status', async (request, reply) => {
        request.dispatch('note', 'before')
        started.open()
        await left
        request.dispatch('note', 'after')
        reply.code(request.params.status)
      })
      for (const [status, notes] of [[204, ['before', 'after']], [409, []]]) {
        [started, left] = [latch(), latch()]
        const client = await request(app, `/${status}`, 'POST')
        await started
        await client.hangUp()
        left.open()
        t.strictSame(await noted(), notes)
      }
    })
  }

  tap.test(`${mode}: jobs of hijacked replies, streams and callbacks follow the outcome`, testOptions, async (t) => {
    const { app, noted } = await notingApp(t, start)
    app.get('/hijacked/:status', (request, reply) => {
      request.dispatch('note', request.url)
      reply.hijack().raw.writeHead(Number(request.params.status)).end()
    })
    app.get('/callback/:status', async (request, reply) => {
      request.defer(() => request.dispatch('note', request.url)).always()
      return reply.code(request.params.status).send()
    })
    app.get('/stream', async (request) => Readable.from((async function * () {
      yield 'chunk'
      request.dispatch('note', request.url)
    })()))
    for (const url of ['/hijacked/200', '/hijacked/500', '/callback/200', '/callback/500', '/stream']) await call(app, url)
    t.strictSame(await noted(), ['/hijacked/200', '/callback/200', '/stream'])
  })

  tap.test(`${mode}: the payload is copied through JSON at the call, and anew for each attempt`, testOptions, async (t) => {
    const seen = journal()
    const jobs = {
      mutate (payload, { attempt }) {
        seen.add(structuredClone(payload))
        payload.list.push('from the first attempt')
        if (attempt === 1) throw new Error('once more')
      },
      note: (payload) => seen.add(payload)
    }
    await dispatching(t, jobs, (request) => {
      for (const payload of [undefined, null, 0, false, 'text\u0000\ud800']) request.dispatch('note', payload)
      const payload = { list: [1], date: new Date(0), absent: undefined }
      request.dispatch('mutate', payload, { backoff: 0 })
      payload.list.push('after the call')
    })
    const copy = { list: [1], date: '1970-01-01T00:00:00.000Z' }
    t.strictSame(await seen.until(7), [undefined, null, 0, false, 'text\u0000\ud800', copy, copy])
  })

  tap.test(`${mode}: a failing job gets three attempts under one id, then one report`, testOptions, async (t) => {
    const attempts = []
    const flaky = (_payload, { attempt, id, signal, log }) => {
      attempts.push({ attempt, id, usable: !signal.aborted && typeof log.info === 'function' })
      throw new Error(`attempt ${attempt}`)
    }
    const reports = await dispatching(t, { flaky }, (request) => request.dispatch('flaky', {}, { backoff: { type: 'exponential', delay: 1 } }))
    t.match(await reports.until(1), { length: 1, 0: { name: 'flaky', error: { message: 'attempt 3' } } })
    t.match(attempts[0].id, /^[\da-f-]{36}$/)
    t.strictSame(attempts, [1, 2, 3].map((attempt) => ({ attempt, id: attempts[0].id, usable: true })))
  })

  tap.test(`${mode}: attempts sets the limit, and an UnrecoverableError ends it`, testOptions, async (t) => {
    const attempts = []
    const jobs = {
      falsy: (_payload, { attempt }) => attempts.push(`falsy ${attempt}`) && Promise.reject(), // eslint-disable-line prefer-promise-reject-errors
      hopeless: (_payload, { attempt }) => attempts.push(`hopeless ${attempt}`) && Promise.reject(new (require('bullmq').UnrecoverableError)('no'))
    }
    const reports = await dispatching(t, jobs, (request) => {
      request.dispatch('falsy', {}, { attempts: 2, backoff: 1 })
      request.dispatch('hopeless', {}, { backoff: 1 })
    })
    await reports.until(2)
    t.strictSame(attempts.sort(), ['falsy 1', 'falsy 2', 'hopeless 1'])
  })

  tap.test(`${mode}: a job that throws what cannot be read is still tried again and reported`, testOptions, async (t) => {
    t.capture(console, 'error') // where a line goes that the logger cannot write
    const unreadable = {
      bare: () => Object.create(null),
      message: () => ({ message: Object.create(null) }),
      getter: () => Object.defineProperty(new Error(), 'message', { get () { throw new Error('unreadable') } })
    }
    const { app, reports } = await start(t, { work: (kind) => Promise.reject(unreadable[kind]()) })
    for (const kind of Object.keys(unreadable)) {
      const { id } = await app.dispatch('work', kind, { attempts: 2, backoff: 0 })
      t.match(await jobIn(app, id, 'failed'), { attempts: 2, error: /cannot be shown/ }, kind)
    }
    t.equal((await reports.until(3)).length, 3)
  })

  tap.test(`${mode}: a delayed job waits, and holds nothing else up`, testOptions, async (t) => {
    const ran = journal()
    const dispatched = Date.now()
    await dispatching(t, { note: (text) => ran.add([text, Date.now() - dispatched]) }, (request) => {
      request.dispatch('note', 'delayed', { delay: 500 })
      request.dispatch('note', 'prompt')
    })
    t.strictSame((await ran.until(2)).map(([text]) => text), ['prompt', 'delayed'])
    t.ok(ran.entries[1][1] >= 499, 'not before its time')
  })

  tap.test(`${mode}: defer() in a job follows each attempt's outcome`, testOptions, async (t) => {
    const ran = []
    const job = (_payload, { attempt }) => {
      defer(() => ran.push(`plain ${attempt}`))
      defer(() => ran.push(`always ${attempt}`)).always()
      defer(() => { throw new Error('callback failed') }, 'broken')
      if (attempt === 1) throw new Error('once more')
    }
    const reports = await dispatching(t, { job }, (request) => request.dispatch('job', {}, { backoff: 0 }))
    t.match(await reports.until(1), [{ name: 'broken', error: { message: 'callback failed' } }])
    t.strictSame(ran, ['always 1', 'plain 2', 'always 2'])
  })
}
