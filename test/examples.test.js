'use strict'

const { readFileSync } = require('node:fs')
const { join } = require('node:path')
const { test } = require('tap')
const { printed, startNode } = require('./helpers/child')

test("the README's example runs its callbacks after the response", async (t) => {
  const [, source] = /```js\n(.*?)```/s.exec(readFileSync(join(__dirname, '../README.md'), 'utf8'))
  const { child } = startNode(t, ['--input-type=module', '--eval', source], ['PORT=0'])
  const finished = printed(child, /request completed.*receipt sent.*"ok":true.*audited/s)
  const [url] = await printed(child, /http:\/\/127\.0\.0\.1:\d+(?=")/)
  t.strictSame(await (await fetch(`${url}/orders`, { method: 'POST' })).json(), { ordered: true })
  await t.resolves(finished)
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
