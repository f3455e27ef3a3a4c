'use strict'

const { test } = require('tap')
const { loadUntilGone, startFixture } = require('./helpers/child')

for (const handler of ['a plain handler', 'close-with-grace']) {
  test(`on SIGTERM under load, with ${handler}, every answered request has its work done`, async (t) => {
    const { child, message: url, exited } = await startFixture(t, 'graceful-app.js', [handler])
    const answered = []
    await loadUntilGone((id) => `${url}/${id}`, (id, status) => {
      if (status !== 200) return
      answered.push(id)
      if (answered.length === 300) child.kill('SIGTERM')
    })
    const { code, signal, stdout, stderr } = await exited
    t.strictSame({ code, signal, stderr }, { code: 0, signal: null, stderr: '' }, 'it exits by itself')
    t.ok(answered.length >= 300)
    t.strictSame(JSON.parse(stdout).sort(), answered.sort())
  })
}

const counterOfOverflow = { reject: 'rejected', drop: 'dropped' }

for (const [overflow, counter] of Object.entries(counterOfOverflow)) {
  test(`with stuck callbacks and '${overflow}' the heap levels off and /health answers`, async (t) => {
    const { message } = await startFixture(t, 'heap.js', ['stuck', overflow], ['--expose-gc'])
    const { bytesPerRequest, health, stats } = message
    t.equal(health, 200)
    t.ok(stats.pending >= 200 && stats.pending < 210, `${stats.pending} are pending`)
    t.equal(stats.pending + stats[counter], 10_000)
    t.ok(bytesPerRequest < 200, `${bytesPerRequest} bytes more for each request, where a kept one takes thousands`)
  })
}

test('after a drain no request is retained, on open sockets too, and nothing warns', async (t) => {
  const { message, exited } = await startFixture(t, 'heap.js', ['drained'], ['--expose-gc'])
  t.strictSame(message, { seen: 90, retained: 0, open: true })
  t.equal((await exited).stderr, '')
})
