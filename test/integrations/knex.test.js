'use strict'

const { AsyncLocalStorage } = require('node:async_hooks')
const { test } = require('tap')
const { knex } = require('knex')
const { deferTransaction } = require('fastify-defer')
const middlewarePlugin = require('fastify-defer/middleware')
const queuePlugin = require('fastify-defer/queue')
const { buildApp, call, latch, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')
const { needsPostgres, startPostgres } = require('../helpers/postgres')

test('deferTransaction follows the transactions of knex on PostgreSQL', needsPostgres, async (t) => {
  const { url } = await startPostgres(t)
  const pool = knex({ client: 'pg', connection: url })
  t.teardown(() => pool.destroy())
  await pool.raw('create table orders (id serial primary key, item text unique)')
  await pool.raw('create table notes (id serial, text text)')
  t.beforeEach(() => pool.raw('truncate orders, notes restart identity'))

  // As many apps do, this keeps the open transaction in async context, where any query finds it.
  const current = new AsyncLocalStorage()
  const db = () => current.getStore() ?? pool
  function transaction (fn, options) {
    return deferTransaction(() => db().transaction((trx) => current.run(trx, fn), options))
  }
  const note = (text) => db()('notes').insert({ text })
  const column = async (table, name) => pool(table).orderBy('id').pluck(name)

  async function shop (t) {
    const app = await buildApp(t)
    app.register(middlewarePlugin)
    await app.register(queuePlugin, { jobs: { note: async (text) => { await note(text) } } })
    return app
  }

  await t.test('only the attempt that commits has its callback and job run, and they can write', async (t) => {
    const app = await shop(t)
    const bothRead = latch()
    const failures = []
    let reads = 0
    app.post('/:item', async (request) => {
      for (let attempt = 0; attempt < 5; attempt++) {
        try {
          return await transaction(async () => {
            const [{ count }] = await db()('orders').count()
            request.defer(() => note(`receipt for ${request.params.item} after ${count}`))
            request.dispatch('note', `job for ${request.params.item} after ${count}`)
            reads++
            if (reads === 2) bothRead.open()
            await bothRead
            await db()('orders').insert({ item: request.params.item })
            return count
          }, { isolationLevel: 'serializable' })
        } catch (error) {
          failures.push(error.code)
        }
      }
    })
    await Promise.all(['/a', '/b'].map((url) => call(app, { method: 'POST', url })))
    t.strictSame([...new Set(failures)], ['40001'], 'a real serialization failure')
    const [first, second] = await column('orders', 'item')
    const notes = await column('notes', 'text')
    const expectedNotes = [
      `job for ${first} after 0`,
      `job for ${second} after 1`,
      `receipt for ${first} after 0`,
      `receipt for ${second} after 1`
    ]
    t.strictSame(notes.sort(), expectedNotes.sort())
    t.strictSame(app.reports, [])
  })

  await t.test('a nested transaction counts only if it and the outer one commit', async (t) => {
    const app = await shop(t)
    app.post('/:ending', async (request) => {
      const order = (item) => transaction(() => {
        request.defer(() => note(item))
        return db()('orders').insert({ item: item.split(' ')[0] })
      })
      await transaction(async () => {
        await order(`${request.params.ending} first`)
        await order(`${request.params.ending} duplicate`).catch(() => {})
        if (request.params.ending === 'fails') throw new Error('rolled back')
      }).catch(() => {})
      return ''
    })
    for (const url of ['/commits', '/fails']) await call(app, { method: 'POST', url })
    t.strictSame(await column('orders', 'item'), ['commits'])
    t.strictSame(await column('notes', 'text'), ['commits first'])
  })

  await t.test('a transaction as middleware rolls back on a 409, and its terminate can write', async (t) => {
    const app = await shop(t)
    const rollBack = new Error('roll back')
    const middleware = {
      handle: (_request, reply, next) => transaction(async () => {
        await next()
        if (reply.statusCode >= 400) throw rollBack
      }).catch((error) => { if (error !== rollBack) throw error }),
      terminate: (request, reply) => note(`${request.url} ${reply.statusCode}`)
    }
    app.post('/:ending', { config: { middleware } }, async (request, reply) => {
      const { ending } = request.params
      await db()('orders').insert({ item: ending })
      request.defer(() => note(`receipt ${ending}`))
      if (ending === 'throws') throw Object.assign(new Error('taken'), { statusCode: 409 })
      return reply.code(ending === 'sends' ? 409 : 201).send()
    })
    for (const url of ['/commits', '/throws', '/sends']) await call(app, { method: 'POST', url })
    t.strictSame(await column('orders', 'item'), ['commits'])
    t.strictSame(await column('notes', 'text'), ['receipt commits', '/commits 201', '/throws 409', '/sends 409'])
    t.strictSame(app.reports, [])
  })

  await t.test('a transaction as middleware commits whole or not at all when the client leaves', async (t) => {
    const rollBack = new Error('roll back')
    const sendEvent = (reply) => reply.raw.write('data: debited\n\n')
    const hijackAndSendEvent = (reply) => sendEvent(reply.hijack())
    const fail = () => Promise.reject(new Error('no funds'))
    const cases = {
      'goes on': { begin: sendEvent, expected: ['debit', 'credit'] },
      'goes on, hijacked': { begin: hijackAndSendEvent, expected: ['debit', 'credit'] },
      throws: { begin: hijackAndSendEvent, meanwhile: fail, expected: [] },
      'outlasts timeout and throws': { timeout: 50, meanwhile: (ended) => ended.then(fail), expected: [] }
    }
    for (const [name, { begin, meanwhile, expected, timeout = 0 }] of Object.entries(cases)) {
      const app = await shop(t)
      const debited = latch()
      const left = latch()
      const ended = latch()
      const middleware = (_request, reply, next) => transaction(async () => {
        const { error } = await next()
        if (error || reply.statusCode >= 400) throw rollBack
      }).then(ended.open, ended.open)
      app.get('/', { config: { middleware, defer: { timeout } } }, async (_request, reply) => {
        await note('debit')
        begin?.(reply)
        debited.open()
        await left
        await turns(5)
        await meanwhile?.(ended)
        await note('credit')
        reply.raw.end()
      })
      const client = await transports['HTTP/1.1'].start(app, '/')
      await debited
      await client.hangUp()
      left.open()
      await ended
      t.strictSame(await column('notes', 'text'), expected, `a handler that ${name}`)
      await pool('notes').delete()
    }
  })
})
