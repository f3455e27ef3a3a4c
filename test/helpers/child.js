'use strict'

const { spawn } = require('node:child_process')
const { once } = require('node:events')
const { join } = require('node:path')

/** Resolves with the match once a child process prints `pattern`, and rejects if it ends first. */
function printed (child, pattern, stream = 'stdout') {
  return new Promise((resolve, reject) => {
    let text = ''
    child[stream].on('data', (chunk) => pattern.test(text += chunk) && resolve(pattern.exec(text)))
    child.on('close', () => reject(new Error(`${child.spawnfile} ended without printing ${pattern}:\n${text}`)))
  })
}

/** Runs Node in the project's root, and kills it with the test. `exited` resolves to how it ended and what it printed. */
function startNode (t, args, variables = []) {
  // `env -i` sheds the loaders and the coverage that tap puts into every child's environment.
  const child = spawn('env', ['-i', `PATH=${process.env.PATH}`, 'NODE_CHANNEL_FD=3', ...variables, process.execPath, ...args], { cwd: join(__dirname, '../..'), stdio: ['ignore', 'pipe', 'pipe', 'ipc'] })
  t.teardown(() => child.kill('SIGKILL'))
  const output = { stdout: '', stderr: '' }
  for (const name of Object.keys(output)) child[name].on('data', (chunk) => { output[name] += chunk })
  const exited = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }))
  return { child, exited }
}

/** Starts a fixture and waits for its first message. */
async function startFixture (t, name, args = [], nodeFlags = []) {
  const { child, exited } = startNode(t, [...nodeFlags, join('test/fixtures', name), ...args])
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

module.exports = { printed, startNode, startFixture, loadUntilGone }
