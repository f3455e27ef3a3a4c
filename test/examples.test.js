'use strict'

const { once } = require('node:events')
const { createServer } = require('node:http')
const { test } = require('tap')
const { printed, startNode } = require('./helpers/child')
const { HOST } = require('./helpers/client')
const { readPage } = require('./helpers/docs')
const { askUntil } = require('./helpers/queue')

const snippets = [...readPage('README.md').matchAll(/```js\n(.*?)```/gs)].map(([, source]) => source)

test("the README's first snippet runs its callbacks after the response", async (t) => {
  t.equal(snippets.length, 2, 'each snippet has a test here')
  const { child } = startNode(t, ['--input-type=module', '--eval', snippets[0]], ['PORT=0'])
  const finished = printed(child, /request completed.*receipt sent.*"ok":true.*audited/s)
  const [url] = await printed(child, /http:\/\/127\.0\.0\.1:\d+(?=")/)
  t.strictSame(await (await fetch(`${url}/orders`, { method: 'POST' })).json(), { ordered: true })
  await t.resolves(finished)
})

test("the README's production snippet waits for a callback under SIGTERM, and reports the mailer's 500", async (t) => {
  const mailer = createServer().listen(0, HOST)
  t.teardown(() => { mailer.close() })
  await once(mailer, 'listening')
  const { child, exited } = startNode(t, ['--input-type=module', '--eval', snippets[1]], ['PORT=0', `MAILER_URL=http://${HOST}:${mailer.address().port}`])
  const [url] = await printed(child, /http:\/\/127\.0\.0\.1:\d+(?=")/)
  const [[, mail]] = await Promise.all([once(mailer, 'request'), fetch(`${url}/orders`, { method: 'POST' })])
  child.kill('SIGTERM')
  await askUntil(() => fetch(url).then(() => false, () => true))
  mail.writeHead(500, { connection: 'close' }).end()
  t.match(await exited, { code: 0, stderr: /lost receipt: Error: the mailer answered 500/ })
})

test('the demo prints its timeline and exits', async (t) => {
  const { code, stdout } = await startNode(t, ['--require', 'tsx/cjs', 'examples/shop.ts']).exited
  t.equal(code, 0)
  t.match(stdout, /got 201 for the book.*receipt sent for the book.*hung up.*receipt sent for the piano.*closing.*receipt sent for the lamp.*database closed/s)
  t.match(stdout, 'audit: yacht, status 402')
  t.notMatch(stdout, 'receipt sent for the yacht')
  t.match(stdout, /12A: rolled back.*12B: committed.*receipt sent for seat 12B/s)
  t.notMatch(stdout, 'receipt sent for seat 12A')
})
