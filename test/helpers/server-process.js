'use strict'

const { spawn } = require('node:child_process')

/** Its input ends only when the test's process does. It then ends the server, even a frozen one, and its folder. */
const WATCHDOG = `
  read -r line
  kill -s "$signal" "$pid"
  kill -s CONT "$pid"
  sleep 1
  rm -rf "$folder"`

/**
 * Starts a server in its own temporary folder, which is `options.cwd`.
 * A test process that is killed runs no teardown, so a shell stands by to send the server `signal` in that case.
 */
function spawnServer (program, args, options, signal = 'KILL') {
  const server = spawn(program, args, options)
  const env = { PATH: process.env.PATH, signal, pid: server.pid, folder: options.cwd }
  // It is detached so that a signal to the whole process group does not end it too.
  const watchdog = spawn('sh', ['-c', WATCHDOG], { env, detached: true, stdio: ['pipe', 'ignore', 'ignore'] })
  watchdog.unref()
  server.on('exit', () => watchdog.kill('SIGKILL'))
  return server
}

module.exports = { spawnServer }
