'use strict'

// A response that is held is still the one that the client gets.

const { PassThrough, Readable } = require('node:stream')
const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { bareApp, buildApp, latch, never, nextTurn, turns } = require('../helpers/app')
const { needs } = require('../helpers/fastify')
const { answerOf, everyHolder } = require('../helpers/holders')

for (const [holder, options, build] of everyHolder) {
  test(`while ${holder} holds a response, that first response wins`, options, async (t) => {
    const app = await build(t)
    const afterwards = {
      returns: () => ({ secret: 1 }),
      throws: () => { throw new Error('late') },
      sends: (reply) => { reply.code(200).header('x-late', 'yes').send({ secret: 1 }) },
      redirects: (reply) => { reply.redirect('/elsewhere') },
      hijacks: (reply) => {
        reply.request.signal?.throwIfAborted()
        reply.hijack().raw.end('secret')
      },
      'writes-a-head': (reply) => { t.throws(() => reply.raw.writeHead(200), { code: 'ERR_HTTP_HEADERS_SENT' }) },
      'sets-a-status': (reply) => { reply.raw.statusCode = 200 },
      'checks-sent': (reply) => { if (!reply.sent) t.fail('the guarded code ran') }
    }
    for (const [name, act] of Object.entries(afterwards)) {
      app.get(`/sync/${name}`, (_request, reply) => {
        reply.code(403).send('no')
        return act(reply)
      })
      app.get(`/async/${name}`, async (_request, reply) => {
        await reply.code(403).send('no')
        return act(reply)
      })
    }
    for (const name of Object.keys(afterwards)) {
      for (const kind of ['sync', 'async']) {
        t.strictSame(await answerOf(app, `/${kind}/${name}`), [403, 'no', null], `${kind} ${name}`)
      }
    }
  })

  test(`a response that ${holder} holds keeps its cookies and trailers, and takes listeners`, options, async (t) => {
    const app = await build(t)
    const closed = latch()
    app.get('/', (_request, reply) => {
      reply.header('set-cookie', ['a=1', 'b=2']).trailer('x-first', async () => 'yes').send('body')
      reply.header('set-cookie', 'late=3').trailer('x-late', async () => 'yes')
      reply.raw.once('close', closed.open)
      reply.raw.noted = true
    })
    const { headers, trailers, raw } = await app.inject('/')
    t.strictSame(headers['set-cookie'], ['a=1', 'b=2'])
    t.strictSame(trailers, { 'x-first': 'yes' })
    t.equal(raw.res.noted, true)
    await closed
  })

  test(`a response that ${holder} has held still wins, and await reply waits for its stream`, options, async (t) => {
    const app = await build(t)
    const inHook = latch()
    const failed = latch()
    const cleanedUp = latch()
    function onSend (_request, _reply, payload) {
      inHook.open()
      return failed.then(nextTurn).then(() => payload)
    }
    app.get('/hook', { onSend }, async (_request, reply) => {
      reply.code(202).send('ok')
      await inHook
      failed.open()
      throw new Error('late')
    })
    app.get('/stream', async (_request, reply) => {
      const stream = Readable.from(['a', 'b'])
      await reply.send(stream)
      cleanedUp.open(stream.readableEnded)
    })
    t.strictSame(await answerOf(app, '/hook'), [202, 'ok', null])
    t.strictSame(await answerOf(app, '/stream'), [200, 'ab', null])
    t.equal(await cleanedUp, true)
  })
}

test('of two responses on their way through a slow hook, the first is held and the second released', async (t) => {
  const app = bareApp(t)
  app.addHook('onSend', (_request, _reply, payload) => nextTurn().then(() => payload))
  await app.register(deferPlugin, { inline: true, terminate: () => turns(3) })
  const second = new PassThrough()
  app.get('/', (_request, reply) => { reply.send('first').send(second) })
  app.get('/stream', (_request, reply) => { reply.send(Readable.from(['first'])).send('second') })
  app.get('/same', async (_request, reply) => {
    const stream = Readable.from(['once'])
    reply.send(stream)
    return stream
  })
  t.strictSame(await answerOf(app), [200, 'first', null])
  t.equal(second.destroyed, true)
  t.strictSame(await answerOf(app, '/stream'), [200, 'first', null])
  t.strictSame(await answerOf(app, '/same'), [200, 'once', null])
})

test('handlerTimeout still strikes in a slow hook after a held response', needs.handlerTimeout, async (t) => {
  const app = await buildApp(t, { inline: true, terminate () {} })
  async function onSend (_request, reply) {
    if (reply.statusCode === 200) await never()
  }
  app.get('/', { handlerTimeout: 100, onSend }, async () => 'body')
  t.match(await answerOf(app), [503, /FST_ERR_HANDLER_TIMEOUT/])
})
