'use strict'

const { test } = require('tap')
const deferPlugin = require('fastify-defer')
const { buildApp, call, counts, latch, nextTurn, turns } = require('../helpers/app')
const { printed, startFixture, startNode } = require('../helpers/child')
const { freePort, HOST, listen } = require('../helpers/client')
const { runSnippet } = require('../helpers/docs')

const { defer, deferTransaction } = deferPlugin

function placeOrder (item, receipts) {
  defer(() => receipts.push(item))
  if (item === 'yacht') throw new Error('card declined')
  return item
}

for (const [kind, headers, status] of [['plain', {}, 207], ['streamed', { 'trpc-accept': 'application/jsonl' }, 200]]) {
  test(`in a ${kind} tRPC batch, only the calls that succeed have their work run`, async (t) => {
    const trpc = require('@trpc/server').initTRPC.create()
    const receipts = []
    const { procedure } = await runSnippet(t, 'docs/recipes.md', 'tRPC', {})
    const router = trpc.router({ order: procedure.input(String).mutation(({ input }) => turns(input.length).then(() => placeOrder(input, receipts))) })
    const app = await buildApp(t, { ambient: true })
    await app.register(require('@trpc/server/adapters/fastify').fastifyTRPCPlugin, { trpcOptions: { router } })
    const body = JSON.stringify({ 0: 'book', 1: 'yacht', 2: 'teapot' })
    const response = await fetch(`${await listen(app)}/order,order,order?batch=1`, { method: 'POST', body, headers: { 'content-type': 'application/json', ...headers } })
    t.match([response.status, await response.text()], [status, /card declined/])
    await app.drainDeferred()
    t.strictSame([receipts, counts(app)], [['book', 'teapot'], { completed: 2, skipped: 1 }])
  })
}

const schema = 'type Query { up: Boolean } type Mutation { order(item: String!): String }'
const resolversOf = (resolve) => ({ Mutation: { order: (_parent, { item }) => resolve(item) } })
const mutation = (items) => `mutation { ${items.map((item) => `${item}: order(item: "${item}")`).join(' ')} }`
const order = (app, ...items) => call(app, { method: 'POST', url: '/graphql', body: { query: mutation(items) } })

test('the Mercurius recipe fails a request with a failed mutation, and lets app.graphql() work without a request', async (t) => {
  const receipts = []
  const app = await buildApp(t, { ambient: true })
  await runSnippet(t, 'docs/recipes.md', 'Mercurius', { app, deferPlugin, schema, resolvers: resolversOf((item) => placeOrder(item, receipts)) })
  t.match([await order(app, 'yacht'), await order(app, 'book')], [{ statusCode: 200, body: /card declined/ }, { statusCode: 200 }])
  t.strictSame(receipts, ['book'])
  t.match(await app.runWithDefer(() => app.graphql(mutation(['yacht']))), { errors: [{ message: 'card declined' }] })
})

test('on Mercurius, a transaction judges each mutation of a request', async (t) => {
  const receipts = []
  const app = await buildApp(t, { ambient: true })
  await app.register(require('mercurius'), { schema, resolvers: resolversOf((item) => deferTransaction(() => placeOrder(item, receipts))) })
  t.strictSame([(await order(app, 'yacht', 'book')).json().data, receipts], [{ yacht: null, book: 'book' }, ['book']])
})

test('on NestJS, the bare defer() works in a service and in middleware, and finishes before onModuleDestroy', async (t) => {
  const { child, message: url, exited } = await startFixture(t, 'nest-app.mjs')
  t.equal(await (await fetch(`${url}/orders`, { method: 'POST', body: '{}', headers: { 'content-type': 'application/json' } })).text(), 'ordered')
  child.kill('SIGTERM')
  t.match(await exited, { stdout: 'audited\nreceipt sent\ndatabase closed\n', stderr: /^$/ })
})

test('fastify start, with a longer grace, finishes a 2 s callback under SIGTERM', async (t) => {
  const port = await freePort()
  const { child, exited } = startNode(t, ['node_modules/fastify-cli/cli.js', 'start', '--close-grace-delay', '35000', '-l', 'info', '-a', HOST, '-p', port, 'test/fixtures/cli-app.js'])
  await printed(child, /listening/)
  t.equal(await (await fetch(`http://${HOST}:${port}`)).text(), 'ordered')
  child.kill('SIGTERM')
  t.match(await exited, { code: 0, stdout: /receipt sent/ })
})

test("cachified's refresh of a stale value is waited for, and not by the client", async (t) => {
  const { cachified } = require('@epic-web/cachified')
  const cache = new Map([['price', { value: 'stale', metadata: { createdTime: Date.now() - 2_000, ttl: 1_000, swr: 60_000 } }]])
  const fresh = latch()
  const app = await buildApp(t)
  app.get('/', (request) => cachified({ key: 'price', cache, ttl: 1_000, swr: 60_000, getFreshValue: () => fresh, waitUntil: (refresh) => request.defer(() => refresh).always() }))
  t.equal((await app.inject('/')).body, 'stale')
  nextTurn().then(() => turns(5)).then(() => fresh.open('fresh'))
  await app.close()
  t.strictSame([cache.get('price').value, counts(app)], ['fresh', { completed: 1 }])
})
