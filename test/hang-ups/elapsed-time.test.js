'use strict'

const { PassThrough } = require('node:stream')
const { test } = require('tap')
const { buildApp, latch, turns } = require('../helpers/app')
const { transports } = require('../helpers/client')

/** Runs one request, and resolves to `reply.elapsedTime` as a callback and then a terminate hook have read it. */
async function elapsedTimes (t, transport, handle, actAsClient) {
  const { start, server } = transports[transport]
  const readings = []
  const started = latch()
  const terminated = latch()
  const terminate = (_request, reply) => terminated.open(reply.elapsedTime)

  const app = await buildApp(t, { terminate }, server)
  app.get('/', (request, reply) => {
    request.defer(async () => {
      readings.push(reply.elapsedTime)
      await turns(5)
    }).always()
    started.open()
    return handle(reply)
  })

  const client = await start(app, '/')
  await started
  await actAsClient(client)
  const inTerminateHook = await terminated
  return { inCallback: readings[0], inTerminateHook }
}

for (const transport of ['HTTP/1.1', 'HTTP/2']) {
  test(`over ${transport}, elapsedTime goes on after a hang-up, and stops when the handler has ended`, async (t) => {
    const left = latch()
    let atHangUp
    async function handle (reply) {
      await left
      atHangUp = reply.elapsedTime
      await turns(5)
      return 'made'
    }

    const leave = (client) => client.hangUp().then(left.open)
    const { inCallback, inTerminateHook } = await elapsedTimes(t, transport, handle, leave)
    t.ok(inCallback > atHangUp)
    t.equal(inTerminateHook, inCallback)
  })

  test(`over ${transport}, elapsedTime stops when the client leaves in mid-stream`, async (t) => {
    function handle () {
      const stream = new PassThrough()
      stream.write('first')
      return stream
    }
    const leaveInMidStream = (client) => client.responded().then(client.hangUp)
    const { inCallback, inTerminateHook } = await elapsedTimes(t, transport, handle, leaveInMidStream)
    t.ok(inCallback > 0)
    t.equal(inTerminateHook, inCallback)
  })

  test(`over ${transport}, elapsedTime stops when the server destroys the response`, async (t) => {
    const handle = (reply) => { reply.raw.destroy() }
    const { inCallback, inTerminateHook } = await elapsedTimes(t, transport, handle, () => {})
    t.ok(inCallback > 0)
    t.equal(inTerminateHook, inCallback)
  })
}
