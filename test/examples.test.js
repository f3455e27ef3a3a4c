'use strict'

const { once } = require('node:events')
const { createServer } = require('node:http')
const { test } = require('tap')
const { printed, startNode } = require('./helpers/child')
const { HOST } = require('./helpers/client')
const { readPage } = require('./helpers/docs')
const { askUntil } = require('./helpers/queue')

const programs = [...readPage('README.md').matchAll(/```js\n(.*?)```/gs)].map(([, source]) => source)
const [firstApp, productionApp] = programs

const start = (t, source, variables) => startNode(t, ['--input-type=module', '--eval', source], variables)

async function urlOf (child) {
  const [url] = await printed(child, /http:\/\/127\.0\.0\.1:\d+(?=")/)
  return url
}

async function startServer (t) {
  const server = createServer().listen(0, HOST)
  t.teardown(() => { server.close() })
  await once(server, 'listening')
  return { server, port: server.address().port }
}

test('the README has no programs but the two that are tested here', async (t) => {
  t.equal(programs.length, 2)
})

test("the README's first app runs its callbacks after the response", async (t) => {
  const { child } = start(t, firstApp, ['PORT=0'])
  const finished = printed(child, /request completed.*receipt sent.*"ok":true.*audited/s)

  const response = await fetch(`${await urlOf(child)}/orders`, { method: 'POST' })
  t.strictSame(await response.json(), { ordered: true })
  await t.resolves(finished)
})

test("the README's production app waits for a callback under SIGTERM, and reports the mailer's 500", async (t) => {
  const mailer = await startServer(t)
  const { child, exited } = start(t, productionApp, ['PORT=0', `MAILER_URL=http://${HOST}:${mailer.port}`])
  const url = await urlOf(child)
  const mailArrived = once(mailer.server, 'request')
  await fetch(`${url}/orders`, { method: 'POST' })
  const [, mailResponse] = await mailArrived

  child.kill('SIGTERM')
  const refusesConnections = () => fetch(url).then(() => false, () => true)
  await askUntil(refusesConnections)
  mailResponse.writeHead(500, { connection: 'close' }).end()

  const { code, stderr } = await exited
  t.equal(code, 0)
  t.match(stderr, 'lost receipt: Error: the mailer answered 500')
})

test("the README's production app prints the cause if its port is taken", async (t) => {
  const { port } = await startServer(t)
  // With an IPv6 loopback too, `localhost` could otherwise stand for an address on which the port is free.
  const args = ['--dns-result-order=ipv4first', '--input-type=module', '--eval', productionApp]

  const { code, stderr } = await startNode(t, args, [`PORT=${port}`]).exited
  t.equal(code, 1)
  t.match(stderr, `EADDRINUSE: address already in use ${HOST}:${port}`)
})

test("the demo's timeline shows each answer before its deferred work", async (t) => {
  const { code, stdout } = await startNode(t, ['--require', 'tsx/cjs', 'examples/shop.ts']).exited
  t.equal(code, 0)
  t.match(stdout, /got 201 for the book.*receipt sent for the book/s)
  t.match(stdout, /got 402 for the yacht.*audit: yacht, status 402/s)
  t.notMatch(stdout, 'receipt sent for the yacht')
  t.match(stdout, /12A: rolled back.*12B: committed.*got 201 for the ticket.*receipt sent for seat 12B/s)
  t.notMatch(stdout, 'receipt sent for seat 12A')
  t.match(stdout, /hung up.*receipt sent for the piano/s)
  t.match(stdout, /got 201 for the lamp.*closing.*receipt sent for the lamp.*database closed/s)
})
