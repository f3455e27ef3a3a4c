'use strict'

const { fork } = require('node:child_process')
const { once } = require('node:events')
const { join } = require('node:path')

/** Starts a fixture as a process of its own and waits for its first message. It is killed with the test. */
async function startFixture (t, name, args = [], execArgv = []) {
  // Without tap's loaders and coverage, which would be part of every heap figure.
  const env = { PATH: process.env.PATH }
  const child = fork(join(__dirname, '../fixtures', name), args, { env, execArgv, stdio: ['ignore', 'pipe', 'pipe', 'ipc'] })
  t.teardown(() => child.kill('SIGKILL'))
  const output = { stdout: '', stderr: '' }
  for (const name of Object.keys(output)) child[name].on('data', (chunk) => { output[name] += chunk })
  const exited = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }))
  const [message] = await Promise.race([once(child, 'message'), exited.then(({ stderr }) => { throw new Error(`${name} exited: ${stderr}`) })])
  return { child, message, exited }
}

/** Sends numbered requests over several connections until the server goes. Calls `onAnswer(id, status)` for each answer. */
async function loadUntilGone (urlOf, onAnswer) {
  let next = 0
  await Promise.all(Array.from({ length: 16 }, async () => {
    while (next < 20_000) {
      const id = next++
      const response = await fetch(urlOf(id), { method: 'POST' }).catch(() => undefined)
      if (response === undefined) return
      onAnswer(id, response.status)
      await response.arrayBuffer().catch(() => {})
    }
  }))
}

module.exports = { startFixture, loadUntilGone }
