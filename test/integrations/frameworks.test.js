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

const JSON_HEADERS = { 'content-type': 'application/json' }

const batches = [
  { kind: 'plain', headers: JSON_HEADERS, status: 207 },
  { kind: 'streamed', headers: { ...JSON_HEADERS, 'trpc-accept': 'application/jsonl' }, status: 200 }
]

for (const { kind, headers, status } of batches) {
  test(`in a ${kind} tRPC batch, only the calls that succeed have their work run`, async (t) => {
    const trpc = require('@trpc/server').initTRPC.create()
    const receipts = []
    const { procedure } = await runSnippet(t, 'docs/recipes.md', 'tRPC', {})
    async function placeSlowly ({ input }) {
      await turns(input.length)
      return placeOrder(input, receipts)
    }
    const router = trpc.router({ order: procedure.input(String).mutation(placeSlowly) })
    const app = await buildApp(t, { ambient: true })
    await app.register(require('@trpc/server/adapters/fastify').fastifyTRPCPlugin, { trpcOptions: { router } })
    const body = JSON.stringify({ 0: 'book', 1: 'yacht', 2: 'teapot' })
    const response = await fetch(`${await listen(app)}/order,order,order?batch=1`, { method: 'POST', body, headers })
    t.equal(response.status, status)
    t.match(await response.text(), /card declined/)
    await app.drainDeferred()
    t.strictSame(receipts, ['book', 'teapot'])
    t.strictSame(counts(app), { completed: 2, skipped: 1 })
  })
}

const schema = 'type Query { up: Boolean } type Mutation { order(item: String!): String }'
const resolversOf = (resolve) => ({ Mutation: { order: (_parent, { item }) => resolve(item) } })
const mutation = (items) => `mutation { ${items.map((item) => `${item}: order(item: "${item}")`).join(' ')} }`
const order = (app, ...items) => call(app, { method: 'POST', url: '/graphql', body: { query: mutation(items) } })

test('the Mercurius recipe fails a request whose mutation fails, and app.graphql() needs no request', async (t) => {
  const receipts = []
  const app = await buildApp(t, { ambient: true })
  const resolvers = resolversOf((item) => placeOrder(item, receipts))
  await runSnippet(t, 'docs/recipes.md', 'Mercurius', { app, deferPlugin, schema, resolvers })
  t.match(await order(app, 'yacht'), { statusCode: 200, body: /card declined/ })
  t.match(await order(app, 'book'), { statusCode: 200 })
  t.strictSame(receipts, ['book'])
  t.match(await app.runWithDefer(() => app.graphql(mutation(['yacht']))), { errors: [{ message: 'card declined' }] })
})

test('on Mercurius, a transaction judges each mutation of a request', async (t) => {
  const receipts = []
  const app = await buildApp(t, { ambient: true })
  const resolvers = resolversOf((item) => deferTransaction(() => placeOrder(item, receipts)))
  await app.register(require('mercurius'), { schema, resolvers })
  const response = await order(app, 'yacht', 'book')
  t.strictSame(response.json().data, { yacht: null, book: 'book' })
  t.strictSame(receipts, ['book'])
})

test('on NestJS, the bare defer() works in a service and in middleware, and ends before onModuleDestroy', async (t) => {
  const { child, message: url, exited } = await startFixture(t, 'nest-app.mjs')
  const response = await fetch(`${url}/orders`, { method: 'POST', body: '{}', headers: JSON_HEADERS })
  t.equal(await response.text(), 'ordered')
  child.kill('SIGTERM')
  t.match(await exited, { stdout: 'audited\nreceipt sent\ndatabase closed\n', stderr: /^$/ })
})

test('fastify start, with a longer grace, finishes a 2 s callback under SIGTERM', async (t) => {
  const port = await freePort()
  const flags = ['--close-grace-delay', '35000', '-l', 'info', '-a', HOST, '-p', port]
  const args = ['node_modules/fastify-cli/cli.js', 'start', ...flags, 'test/fixtures/cli-app.js']
  const { child, exited } = startNode(t, args)
  await printed(child, /listening/)
  const response = await fetch(`http://${HOST}:${port}`)
  t.equal(await response.text(), 'ordered')
  child.kill('SIGTERM')
  t.match(await exited, { code: 0, stdout: /receipt sent/ })
})

test("close waits for cachified's refresh of a stale value, and the client does not", async (t) => {
  const { cachified } = require('@epic-web/cachified')
  const lifetime = { ttl: 1_000, swr: 60_000 }
  const cache = new Map([['price', { value: 'stale', metadata: { createdTime: Date.now() - 2_000, ...lifetime } }]])
  const fresh = latch()
  const app = await buildApp(t)
  app.get('/', (request) => cachified({
    key: 'price',
    cache,
    ...lifetime,
    getFreshValue: () => fresh,
    waitUntil: (refresh) => request.defer(() => refresh).always()
  }))
  t.equal((await app.inject('/')).body, 'stale')
  nextTurn().then(() => turns(5)).then(() => fresh.open('fresh'))
  await app.close()
  t.equal(cache.get('price').value, 'fresh')
  t.strictSame(counts(app), { completed: 1 })
})
