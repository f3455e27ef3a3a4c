'use strict'

const { spawn } = require('node:child_process')
const { once } = require('node:events')
const { join } = require('node:path')

const ROOT = join(__dirname, '../..')
const LOAD_CONNECTIONS = 16
const MAX_LOAD_REQUESTS = 20_000

/** Resolves with the match once a child process prints `pattern`, and rejects if it ends first. */
function printed (child, pattern, stream = 'stdout') {
  return new Promise((resolve, reject) => {
    let text = ''
    child[stream].on('data', (chunk) => {
      text += chunk
      const match = pattern.exec(text)
      if (match !== null) resolve(match)
    })
    child.on('close', () => reject(new Error(`${child.spawnfile} ended without printing ${pattern}:\n${text}`)))
  })
}

/**
 * Runs Node in the project's root, and kills it with the test. `variables` is a list of `NAME=value`.
 * `exited` resolves to how the process ended and what it printed.
 */
function startNode (t, args, variables = []) {
  // `env -i` sheds the loaders and the coverage that tap puts into every child's environment.
  const environment = ['-i', `PATH=${process.env.PATH}`, 'NODE_CHANNEL_FD=3', ...variables]
  const child = spawn('env', [...environment, process.execPath, ...args], {
    cwd: ROOT,
    stdio: ['ignore', 'pipe', 'pipe', 'ipc']
  })
  t.teardown(() => child.kill('SIGKILL'))

  const output = { stdout: '', stderr: '' }
  child.stdout.on('data', (chunk) => { output.stdout += chunk })
  child.stderr.on('data', (chunk) => { output.stderr += chunk })
  const exited = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }))
  return { child, exited }
}

/** Starts a fixture and waits for its first message. */
async function startFixture (t, name, args = [], nodeFlags = []) {
  const { child, exited } = startNode(t, [...nodeFlags, join('test/fixtures', name), ...args])
  const exitedTooEarly = exited.then(({ stderr }) => { throw new Error(`${name} exited: ${stderr}`) })
  const [message] = await Promise.race([once(child, 'message'), exitedTooEarly])
  return { child, message, exited }
}

/**
 * Sends numbered requests over several connections until the server has gone.
 * Calls `onAnswer(id, status)` for each answer.
 */
async function loadUntilGone (urlOf, onAnswer) {
  let nextId = 0
  async function keepSending () {
    while (nextId < MAX_LOAD_REQUESTS) {
      const id = nextId++
      const response = await fetch(urlOf(id), { method: 'POST' }).catch(() => undefined)
      if (response === undefined) return
      onAnswer(id, response.status)
      await response.arrayBuffer().catch(() => {})
    }
  }
  await Promise.all(Array.from({ length: LOAD_CONNECTIONS }, keepSending))
}

module.exports = { printed, startNode, startFixture, loadUntilGone }
