'use strict'

const { spawn, spawnSync, execFile } = require('node:child_process')
const { once } = require('node:events')
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { delimiter, join } = require('node:path')
const { promisify } = require('node:util')
const { Client } = require('pg')
const { migrate } = require('fastify-defer/queue')
const { freePort, HOST } = require('./client')
const { printed } = require('./child')

const DEBIAN = '/usr/lib/postgresql'
const PASSWORD = 'hunter2'

const pathFolders = process.env.PATH.split(delimiter)

// Debian keeps the servers off the PATH, and puts only its own tools there.
const isDebian = pathFolders.some((folder) => fs.existsSync(join(folder, 'pg_ctlcluster'))) && fs.existsSync(DEBIAN)
const debianFolders = isDebian ? fs.readdirSync(DEBIAN).map((version) => join(DEBIAN, version, 'bin')) : []

const folders = [...debianFolders, ...pathFolders]
const bin = folders.find((folder) => ['postgres', 'initdb'].every((name) => fs.existsSync(join(folder, name))))

const hasPostgres = bin !== undefined

/** Options for a test that needs a real PostgreSQL. */
const needsPostgres = { skip: !hasPostgres && 'postgres is not installed' }

/** PostgreSQL refuses to run as root. */
function owner () {
  const id = (flag) => Number(spawnSync('id', [flag, 'nobody']).stdout)
  return process.getuid() === 0 ? { uid: id('-u'), gid: id('-g') } : {}
}

/** A folder of its own, and the options with which to run a server in it. */
function workplace (files) {
  const options = { cwd: fs.mkdtempSync(join(tmpdir(), 'fastify-defer-')), env: { LC_ALL: 'C' }, ...owner() }
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(join(options.cwd, name), text)
  if (options.uid !== undefined) fs.chownSync(options.cwd, options.uid, options.gid)
  return options
}

/** An empty PostgreSQL, or a standby of `primary`, on a free loopback port, not yet started. Make it first, so that it is stopped last. */
async function stoppedPostgres (t, primary) {
  const port = await freePort()
  const options = workplace({ password: PASSWORD })
  const { cwd } = options
  const [program, ...args] = primary === undefined
    ? ['initdb', '-U', 'app', '-E', 'UTF8', '-A', 'password', '--pwfile', 'password']
    : ['pg_basebackup', '-d', primary.url, '--write-recovery-conf', '--checkpoint', 'fast']
  await promisify(execFile)(join(bin, program), ['-D', 'data', '--no-sync', ...args], options)

  let child
  // Each connection is a process of its own, in a session of its own.
  function signalAll (signal) {
    child.kill(signal)
    spawnSync('pkill', [`-${signal}`, '-P', child.pid])
  }
  const postgres = {
    port,
    socketFolder: cwd,
    url: `postgres://app:${PASSWORD}@${HOST}:${port}/postgres`,
    async start () {
      child = spawn(join(bin, 'postgres'), ['-D', 'data', '-h', HOST, '-p', port, '-k', cwd, '-F'], options)
      await printed(child, /ready to accept (read.only )?connections/, 'stderr')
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

const startPostgres = async (t, primary) => (await stoppedPostgres(t, primary)).start()

/** A server that takes TCP connections only with TLS and SCRAM. `ca` and `caFile` hold its self-signed certificate. */
async function startSecurePostgres (t) {
  const postgres = await stoppedPostgres(t)
  const cwd = join(postgres.socketFolder, 'data')
  await promisify(execFile)('openssl', [
    'req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-days', '1',
    '-subj', '/CN=localhost', '-addext', `subjectAltName=IP:${HOST},DNS:localhost`,
    '-keyout', 'server.key', '-out', 'server.crt'
  ], { cwd, ...owner() })
  fs.appendFileSync(join(cwd, 'postgresql.conf'), 'ssl = on\n')
  fs.writeFileSync(join(cwd, 'pg_hba.conf'), `hostssl all all ${HOST}/32 scram-sha-256\n`)
  await postgres.start()
  const caFile = join(cwd, 'server.crt')
  return { ...postgres, caFile, ca: fs.readFileSync(caFile, 'utf8') }
}

/** A connection for the test's own statements, which is closed with the test. */
async function connect (t, url) {
  const client = new Client(url).on('error', () => {})
  await client.connect()
  t.teardown(() => client.end())
  return client
}

/** Runs one statement on a connection of its own, and returns its rows. */
async function query (url, text, values) {
  const client = new Client(url)
  await client.connect()
  return (await client.query(text, values).finally(() => client.end())).rows
}

let databases = 0

/** The URL of a new database on a running server. `clauses` are those of CREATE DATABASE. */
async function newDatabase ({ url }, clauses = '') {
  const name = `test_${databases++}`
  await query(url, `create database ${name} ${clauses}`)
  return url.replace(/postgres(?=$|\?)/, name)
}

/** Returns a function that gives the URL of a new database with the queue's schema. They share a server. */
function migratedDatabases (root) {
  let starting
  async function start () {
    const postgres = await startPostgres(root)
    await migrate(postgres.url.replace(/postgres$/, 'template1'))
    return postgres
  }
  return async () => newDatabase(await (starting ??= start()))
}

/** A `pg_dump` that has taken its locks and goes no further, because nobody reads its output. */
async function startDump (t, url) {
  await query(url, 'create table filler as select repeat(md5(n::text), 10) from generate_series(1, 20000) n')
  const child = spawn(join(bin, 'pg_dump'), [url])
  t.teardown(() => child.kill('SIGKILL') && child.stdout.destroy())
  await once(child.stdout, 'readable')
  return child
}

const bouncer = ['/usr/sbin', ...folders].map((folder) => join(folder, 'pgbouncer')).find(fs.existsSync)

const needsPgBouncer = { skip: needsPostgres.skip || (bouncer === undefined && 'pgbouncer is not installed') }

/** Returns the URL at which PgBouncer serves the database of `url`. */
async function startPgBouncer (t, url, mode, more = '') {
  const [port, direct] = [await freePort(), new URL(url).port]
  const options = workplace({
    users: `"app" "${PASSWORD}"`,
    ini: `[databases]\n* = host=${HOST} port=${direct}\n[pgbouncer]\nlisten_addr = ${HOST}\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = plain\nauth_file = users\npool_mode = ${mode}\n${more}`
  })
  const child = spawn(bouncer, ['ini'], options)
  t.teardown(() => child.kill('SIGKILL') && fs.rmSync(options.cwd, { recursive: true }))
  await printed(child, /process up/, 'stderr')
  return url.replace(`:${direct}/`, `:${port}/`)
}

module.exports = {
  hasPostgres,
  needsPostgres,
  needsPgBouncer,
  stoppedPostgres,
  startPostgres,
  startSecurePostgres,
  connect,
  query,
  newDatabase,
  migratedDatabases,
  startDump,
  startPgBouncer
}
