'use strict'

// `pipe` passes no error on, so a stream can fail behind a transform without Fastify knowing.

const { createReadStream } = require('node:fs')
const { join } = require('node:path')
const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const { bareApp, buildApp, counts, latch, nextTurn, turns } = require('../helpers/app')
const { listen } = require('../helpers/client')

const UNHEARD = 'a stream that was sent failed behind a hook or a layer'

const missingFile = () => createReadStream(join(__dirname, 'no-such-file'))

async function * failInTheMiddle () {
  yield 'first'
  await turns(10)
  throw new Error('disk failed')
}

const sources = {
  'a missing file': missingFile,
  'a stream that fails in the middle': () => Readable.from(failInTheMiddle()),
  'a missing file with a listener of the handler': () => missingFile().on('error', () => {}),
  'a missing file that the handler taps': () => missingFile().on('data', () => {})
}

function transform (payload) {
  return payload?.pipe === undefined ? payload : payload.pipe(new PassThrough())
}

const hook = async (_request, _reply, payload) => transform(payload)

function withLayer (app, wait) {
  async function layer (_request, _reply, next) {
    const response = await next()
    await wait(response.payload)
    response.payload = transform(response.payload)
  }
  app.register(deferPlugin).register(middlewarePlugin, { use: [layer] })
}

const untilClosedOrRead = (stream) => new Promise((resolve) => stream.once('close', resolve).once('readable', resolve))

const setups = {
  'a hook after the plugin': (app) => app.register(deferPlugin).addHook('onSend', hook),
  'a hook before the plugin': (app) => app.addHook('onSend', hook).register(deferPlugin),
  'a hook with two transforms': (app) => {
    app.register(deferPlugin)
    app.addHook('onSend', async (_request, _reply, payload) => transform(transform(payload)))
  },
  'a layer': (app) => withLayer(app, () => {}),
  'a layer that pipes a stream which has failed already': (app) => withLayer(app, untilClosedOrRead)
}

/** The status, and the body or else the word that it broke off. */
async function answerOf (app) {
  const response = await fetch(await listen(app))
  const body = await response.text().catch(() => 'broken off')
  return { status: response.status, body }
}

for (const [setupTitle, setUp] of Object.entries(setups)) {
  test(`a stream that fails behind ${setupTitle} ends the response as it would without a transform`, async (t) => {
    for (const [title, makeStream] of Object.entries(sources)) {
      const bare = bareApp(t).get('/', async () => makeStream())
      const app = bareApp(t)
      setUp(app)
      app.get('/', async (request) => {
        request.defer(() => t.fail('the receipt was sent'))
        return makeStream()
      })

      t.strictSame(await answerOf(app), await answerOf(bare), title)
      await app.drainDeferred()
      t.strictSame(counts(app), { skipped: 1 }, 'the request has failed')
      t.equal(app.logs.filter(({ msg }) => msg === UNHEARD).length, 1, 'the error is logged')
    }
  })
}

test('a hook that listens for the error itself decides what follows', async (t) => {
  const app = await buildApp(t)
  async function fallBack (_request, _reply, payload) {
    const output = payload.pipe(new PassThrough())
    payload.once('error', () => nextTurn().then(() => output.end('fallback')))
    return output
  }
  app.get('/', { onSend: fallBack }, async () => missingFile())

  t.strictSame(await answerOf(app), { status: 200, body: 'fallback' })
  t.strictSame(app.logs, [])
})

test('the error of a stream that a hook has replaced is logged, and changes nothing', async (t) => {
  const app = await buildApp(t)
  const replaced = new PassThrough()
  app.get('/', { onSend: async () => 'cached' }, async () => replaced)
  t.strictSame(await answerOf(app), { status: 200, body: 'cached' })

  await new Promise((resolve) => replaced.destroy(new Error('disk failed')).once('close', resolve))
  t.match(app.logs, [{ msg: UNHEARD, err: { message: 'disk failed' } }])
})

test('a stream that fails while it is held, with no transform, is left to Fastify', async (t) => {
  const app = await buildApp(t)
  const layer = (_request, _reply, next) => next().then(({ payload }) => untilClosedOrRead(payload))
  await app.register(middlewarePlugin, { use: [layer] })
  app.get('/', async () => missingFile())

  t.match(await answerOf(app), { status: 500, body: /ENOENT/ })
  await app.drainDeferred()
  t.strictSame(app.logs.filter(({ msg }) => msg === UNHEARD), [])
})

test('the error of a stream that is sent after the request has ended is logged too', async (t) => {
  const app = await buildApp(t, { timeout: 1 })
  const started = latch()
  const late = new PassThrough()
  app.get('/', { onSend: async () => 'replaced' }, (request, reply) => {
    request.defer(() => {})
    started.open({ reply })
  })
  const controller = new AbortController()
  fetch(await listen(app), { signal: controller.signal }).catch(() => {})
  const { reply } = await started
  controller.abort()
  await app.drainDeferred()

  reply.send(late)
  await new Promise((resolve) => late.destroy(new Error('disk failed')).once('close', resolve))
  t.match(app.logs.at(-1), { msg: UNHEARD })
})
