// Run with Bun, whose node:http is its own: the README's example, a hang-up, and streams that carry or meet an error.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { EventEmitter, once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import Fastify from 'fastify'
import deferPlugin from 'fastify-defer'

setTimeout(() => assert.fail('timed out'), 60_000).unref()

const [, example] = /```js\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'))
const child = spawn(process.execPath, ['--eval', example], { env: { ...process.env, PORT: '0' }, stdio: ['ignore', 'pipe', 'inherit'] })
process.on('exit', () => child.kill())
let output = ''
child.stdout.on('data', (chunk) => { output += chunk })
async function printed (pattern) {
  while (!pattern.test(output)) await once(child.stdout, 'data')
  return pattern.exec(output)[0]
}
const order = await fetch(`${await printed(/http:\/\/127\.0\.0\.1:\d+(?=")/)}/orders`, { method: 'POST' })
assert.deepEqual(await order.json(), { ordered: true })
await printed(/receipt sent.*"ok":true.*audited/s)

const events = new EventEmitter()
const app = Fastify({ forceCloseConnections: true })
await app.register(deferPlugin, { terminate: (_request, _reply, { outcome }) => events.emit('outcome', [outcome.ok, outcome.statusCode]) })
async function * rows () {
  yield 'first'
  await once(events, 'received')
  throw new Error('disk failed')
}
app.get('/error', (_request, reply) => reply.code(500).send(Readable.from(['sorry'])))
app.get('/breaks', (_request, reply) => reply.send(Readable.from(rows())))
app.get('/piped', (_request, reply) => pipeline(rows(), reply.hijack().raw))
app.get('/hang-up/:status', async (request, reply) => {
  events.emit('started')
  await once(request.socket, 'close')
  reply.code(request.params.status)
  return 'done'
})
await app.listen({ host: '127.0.0.1', port: 0 })

const cases = { error: [false, 500], breaks: [false, 200], piped: [false, 200], 'hang-up/201': [true, 201], 'hang-up/409': [false, 409] }
for (const [path, expected] of Object.entries(cases)) {
  const socket = connect(app.server.address().port, '127.0.0.1').on('error', () => {}).on('data', () => events.emit('received'))
  events.removeAllListeners('started').once('started', () => socket.destroy())
  socket.write(`GET /${path} HTTP/1.1\r\nhost: test\r\n\r\n`)
  assert.deepEqual(await once(events, 'outcome'), [expected], path)
  socket.destroy()
}
await app.close()
console.log(`Bun ${process.versions.bun}: the README's example and ${Object.keys(cases).length} outcomes are right`)
process.exit(0)
