'use strict'

const { spawn, spawnSync, execFile } = require('node:child_process')
const { once } = require('node:events')
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { delimiter, join } = require('node:path')
const { promisify } = require('node:util')
const { freePort, HOST } = require('./client')
const { printed } = require('./child')

const DEBIAN = '/usr/lib/postgresql'
const PASSWORD = 'hunter2'

const folders = [...(fs.existsSync(DEBIAN) ? fs.readdirSync(DEBIAN) : []).map((version) => join(DEBIAN, version, 'bin')), ...process.env.PATH.split(delimiter)]
const bin = folders.find((folder) => ['postgres', 'initdb'].every((name) => fs.existsSync(join(folder, name))))

const hasPostgres = bin !== undefined

/** Options for a test that needs a real PostgreSQL. */
const needsPostgres = { skip: !hasPostgres && 'postgres is not installed' }

/** PostgreSQL refuses to run as root. */
function owner () {
  const id = (flag) => Number(spawnSync('id', [flag, 'nobody']).stdout)
  return process.getuid() === 0 ? { uid: id('-u'), gid: id('-g') } : {}
}

/** An empty PostgreSQL on a free loopback port, not yet started. Make it first, so that it is stopped last. */
async function stoppedPostgres (t) {
  const port = await freePort()
  const cwd = fs.mkdtempSync(join(tmpdir(), 'fastify-defer-'))
  const options = { cwd, env: { LC_ALL: 'C' }, ...owner() }
  fs.writeFileSync(join(cwd, 'password'), PASSWORD)
  if (options.uid !== undefined) fs.chownSync(cwd, options.uid, options.gid)
  await promisify(execFile)(join(bin, 'initdb'), ['-D', 'data', '-U', 'app', '-E', 'UTF8', '-A', 'password', '--pwfile', 'password', '--no-sync'], options)

  let child
  // Each connection is a process of its own, in a session of its own.
  function signalAll (signal) {
    child.kill(signal)
    spawnSync('pkill', [`-${signal}`, '-P', child.pid])
  }
  const postgres = {
    port,
    url: `postgres://app:${PASSWORD}@${HOST}:${port}/postgres`,
    async start () {
      child = spawn(join(bin, 'postgres'), ['-D', 'data', '-h', HOST, '-p', port, '-k', '', '-F'], options)
      await printed(child, /ready to accept connections/, 'stderr')
      return postgres
    },
    async stop () {
      if (child === undefined || child.exitCode !== null) return
      postgres.thaw()
      child.kill('SIGQUIT')
      await once(child, 'exit')
    },
    freeze: () => signalAll('SIGSTOP'),
    thaw: () => signalAll('SIGCONT')
  }
  t.teardown(() => postgres.stop().then(() => fs.rmSync(cwd, { recursive: true })))
  return postgres
}

const startPostgres = async (t) => (await stoppedPostgres(t)).start()

module.exports = { hasPostgres, needsPostgres, stoppedPostgres, startPostgres }
