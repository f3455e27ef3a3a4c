'use strict'

const { join } = require('node:path')
const { transformSync } = require('esbuild')
const { test } = require('tap')
const { printed, startNode } = require('./helpers/child')
const { guideSteps, readPage, writeFiles } = require('./helpers/docs')
const { needsPostgres, query, startPostgres } = require('./helpers/postgres')
const { askUntil } = require('./helpers/queue')

const steps = guideSteps()
const [, createOrders] = /psql .* -c '(.*)'/.exec(readPage('docs/guide.md'))

const ADMIN = { 'x-key': 'key' }

/** Returns the folder of the built shop. esbuild stands in for `tsc`, which is slow and runs in .ci/docs/check.js. */
function build (t, files) {
  const folder = t.testdir({ node_modules: { 'fastify-defer': t.fixture('symlink', join(__dirname, '..')) } })
  for (const [path, source] of Object.entries(files)) {
    const text = path.endsWith('.ts') ? transformSync(source, { loader: 'ts' }).code : source
    writeFiles(folder, { [path.replace(/\.ts$/, '.js')]: text })
  }
  return folder
}

const shopAfter = (t, step) => build(t, steps[step - 1])

async function assertPasses (t, folder, file, variables = []) {
  const args = ['--test-reporter', 'tap', join(folder, file)]
  const { stdout } = await startNode(t, args, ['NODE_ENV=test', ...variables]).exited
  t.match(stdout, '# pass 1\n# fail 0', `${file} passes`)
}

async function startServer (t, folder, variables = []) {
  const server = startNode(t, [join(folder, 'server.js')], ['PORT=0', 'ADMIN_KEY=key', ...variables])
  const [url] = await printed(server.child, /http:\/\/127\.0\.0\.1:\d+(?=")/)
  const send = (method, path, headers) => fetch(url + path, { method, headers })
  const json = async (method, path) => (await send(method, path, ADMIN)).json()
  return { ...server, send, json }
}

async function startWorker (t, folder, variables) {
  const worker = startNode(t, [join(folder, 'worker.js')], variables)
  await printed(worker.child, /a worker has started/, 'stderr')
  return worker
}

async function assertStops (t, { child, exited }, signal) {
  child.kill(signal)
  const { code } = await exited
  t.equal(code, 0, `it stops cleanly on ${signal}`)
}

test('the guide has the eight steps that are tested here', async (t) => {
  t.equal(steps.length, 8)
})

test("after step 2, the guide's test passes", (t) => assertPasses(t, shopAfter(t, 2), 'receipt.test.js'))

test("after step 4, the guide's server prints the cause if a middleware's name is misspelt", async (t) => {
  const files = steps[3]
  const folder = build(t, { ...files, 'routes/stats.ts': files['routes/stats.ts'].replace("'admin'", "'admni'") })

  const { code, stderr } = await startNode(t, [join(folder, 'server.js')], ['PORT=0']).exited
  t.equal(code, 1)
  t.match(stderr, 'FST_DEFER_UNKNOWN_MIDDLEWARE')
})

test("after step 5, the guide's shop passes both tests and ships an order without a database", async (t) => {
  const folder = shopAfter(t, 5)
  await Promise.all([assertPasses(t, folder, 'receipt.test.js'), assertPasses(t, folder, 'shipping.test.js')])

  const server = await startServer(t, folder)
  await server.json('POST', '/orders')
  await assertStops(t, server, 'SIGTERM')
  const { stdout } = await server.exited
  t.match(stdout, 'receipt sent for order 1')
  t.match(stdout, 'shipped order 1')
})

test("the guide's finished shop works on PostgreSQL", needsPostgres, async (t) => {
  const { url } = await startPostgres(t)
  await query(url, createOrders)
  const database = `DATABASE_URL=${url}`
  const folder = shopAfter(t, 8)
  const server = await startServer(t, folder, [database, 'WORKER=off'])

  await t.test('its tests pass, and store no job', async (t) => {
    await Promise.all(['receipt.test.js', 'shipping.test.js'].map((file) => assertPasses(t, folder, file, [database])))
    await askUntil(async () => (await server.send('GET', '/jobs', ADMIN)).ok) // This waits for the schema.
    t.strictSame(await query(url, 'select id from bullmq.job'), [])
  })

  await t.test('only an admin may read its counters and jobs', async (t) => {
    for (const path of ['/stats', '/jobs']) {
      t.equal((await server.send('GET', path)).status, 401)
      t.equal((await server.send('GET', path, { 'x-key': 'wrong' })).status, 401)
      t.equal((await server.send('GET', path, ADMIN)).status, 200)
    }
  })

  await t.test('a job that has failed on its worker can be inspected and retried', async (t) => {
    const failingWorker = await startWorker(t, folder, [database, 'WAREHOUSE=down'])
    const failed = printed(failingWorker.child, /job failed(?! and)/, 'stderr')
    const order = await server.json('POST', '/orders')
    await failed
    const { id } = await askUntil(async () => (await server.json('GET', '/jobs')).at(0))
    await assertStops(t, failingWorker, 'SIGINT')

    const job = await server.json('GET', `/jobs/${id}`)
    t.equal(job.payload, order.id)
    t.match(job.stack, 'the warehouse is down')

    const worker = await startWorker(t, folder, [database])
    const shipped = printed(worker.child, /shipped order/)
    t.strictSame(await server.json('POST', `/jobs/${id}/retry`), { retried: true })
    await shipped
    await assertStops(t, worker, 'SIGTERM')
    t.strictSame(await query(url, 'select id from orders where shipped_at is not null'), [order])
  })

  await assertStops(t, server, 'SIGTERM')
})
