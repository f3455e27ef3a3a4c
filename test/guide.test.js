'use strict'

const { join } = require('node:path')
const { test } = require('tap')
const { printed, startNode } = require('./helpers/child')
const { guideSteps, writeFiles } = require('./helpers/docs')
const { needsPostgres, query, startPostgres } = require('./helpers/postgres')

/** Autoload knows tsx only by a preloaded module, which the command `tsx` has too. */
const TSX = ['--require', 'tsx/cjs', '--import', 'tsx']

const steps = guideSteps()

function shopAfter (t, step) {
  const folder = t.testdir({ node_modules: { 'fastify-defer': t.fixture('symlink', join(__dirname, '..')) } })
  writeFiles(folder, steps[step - 1])
  return folder
}

async function assertItsTestPasses (t, folder, variables) {
  t.match(await startNode(t, [...TSX, '--test-reporter', 'tap', join(folder, 'orders.test.ts')], variables).exited, { code: 0, stdout: /# pass 1\n# fail 0/ })
}

async function serve (t, folder, variables) {
  const { child, exited } = startNode(t, [...TSX, join(folder, 'server.ts')], ['PORT=0', 'ADMIN_KEY=key', ...variables])
  const [url] = await printed(child, /http:\/\/127\.0\.0\.1:\d+(?=")/)
  return {
    url,
    async order () {
      const [[, receipt], response] = await Promise.all([printed(child, /receipt sent for order (\d+)/), fetch(`${url}/orders`, { method: 'POST' })])
      t.strictSame(await response.json(), { id: Number(receipt) })
    },
    async stop () {
      child.kill('SIGTERM')
      t.match(await exited, { code: 0, stderr: /^$/ })
    }
  }
}

test('the test of step 2 passes', (t) => assertItsTestPasses(t, shopAfter(t, 2)))

test('after step 5, the job runs in memory without a database', async (t) => {
  const shop = await serve(t, shopAfter(t, 5), [])
  await shop.order()
  await shop.stop()
})

test('the finished shop guards its counters, sends a receipt for each order, stops, and passes its test', needsPostgres, async (t) => {
  t.equal(steps.length, 6)
  const [folder, { url }] = [shopAfter(t, 6), await startPostgres(t)]
  const shop = await serve(t, folder, [`DATABASE_URL=${url}`])
  const statusWith = async (headers) => (await fetch(`${shop.url}/stats`, { headers })).status
  t.strictSame([await statusWith({}), await statusWith({ 'x-key': 'wrong' }), await statusWith({ 'x-key': 'key' })], [401, 401, 200])
  await shop.order()
  await shop.order()
  await shop.stop()
  await assertItsTestPasses(t, folder, [`DATABASE_URL=${url}`, 'NODE_ENV=test'])
  t.strictSame(await query(url, 'select state, count(*)::integer from bullmq.job group by state'), [{ state: 'completed', count: 2 }])
})
