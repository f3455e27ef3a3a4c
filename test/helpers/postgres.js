'use strict'

const { spawn, spawnSync, execFile } = require('node:child_process')
const { createHash, randomUUID } = require('node:crypto')
const { once } = require('node:events')
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { delimiter, join } = require('node:path')
const { promisify } = require('node:util')
const { Client } = require('pg')
const { migrate } = require('fastify-defer/queue')
const { freePort, HOST } = require('./client')
const { printed } = require('./child')
const { spawnServer } = require('./server-process')

const run = promisify(execFile)

const DEBIAN = '/usr/lib/postgresql'
const PASSWORD = 'hunter2'
const CACHE = join(__dirname, '../../.tap/postgres')
const INITDB_ARGS = ['-D', 'data', '-U', 'app', '-E', 'UTF8', '-A', 'password', '--pwfile', 'password', '--no-sync']

const pathFolders = process.env.PATH.split(delimiter)
const hasProgram = (name) => pathFolders.some((folder) => fs.existsSync(join(folder, name)))

// Debian keeps the servers off the PATH, and puts only its own tools there.
const isDebian = hasProgram('pg_ctlcluster') && fs.existsSync(DEBIAN)
const debianFolders = isDebian ? fs.readdirSync(DEBIAN).map((version) => join(DEBIAN, version, 'bin')) : []

const folders = [...debianFolders, ...pathFolders]
const bin = folders.find((folder) => ['postgres', 'initdb'].every((name) => fs.existsSync(join(folder, name))))

const hasPostgres = bin !== undefined

const skipWithout = (name) => !hasProgram(name) && `${name} is not installed`

/** Options for a test that needs a real PostgreSQL. Freezing one takes `pkill`. */
const needsPostgres = { skip: hasPostgres ? skipWithout('pkill') : 'postgres is not installed' }

/** Options for a test that needs a PostgreSQL with a certificate. */
const needsSecurePostgres = { skip: needsPostgres.skip || skipWithout('openssl') }

/** PostgreSQL refuses to run as root. */
function owner () {
  const idOfNobody = (flag) => Number(spawnSync('id', [flag, 'nobody']).stdout)
  return process.getuid() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : {}
}

/** Makes a folder with these files, and returns the options with which to run a server in it. */
function workplace (files) {
  const options = { cwd: fs.mkdtempSync(join(tmpdir(), 'fastify-defer-')), env: { LC_ALL: 'C' }, ...owner() }
  for (const [name, text] of Object.entries(files)) fs.writeFileSync(join(options.cwd, name), text)
  if (options.uid !== undefined) fs.chownSync(options.cwd, options.uid, options.gid)
  return options
}

/** Unlike Node's own copy, this keeps the owner and the permissions, which PostgreSQL checks. */
const copyFolder = (from, to) => run('cp', ['-Rp', from, to])

/** Where the result of `initdb` is kept. Another build of PostgreSQL, or another user, needs a result of its own. */
function cachedDataFolder () {
  const { size, mtimeMs } = fs.statSync(join(bin, 'postgres'))
  const key = JSON.stringify([bin, size, mtimeMs, process.getuid(), INITDB_ARGS, PASSWORD])
  return join(CACHE, createHash('sha256').update(key).digest('hex').slice(0, 16))
}

/** Makes the folder `data` of an empty server. `initdb` is slow, so only its first run is real and the rest copy it. */
async function initData (options) {
  const data = join(options.cwd, 'data')
  const cached = cachedDataFolder()
  if (fs.existsSync(cached)) return copyFolder(cached, data)

  await run(join(bin, 'initdb'), INITDB_ARGS, options)
  // The copy gets its name only when it is whole, so that no other process finds half of one.
  const partial = `${cached}-${randomUUID()}`
  fs.mkdirSync(CACHE, { recursive: true })
  await copyFolder(data, partial)
  // The renaming fails if another process has been quicker.
  await fs.promises.rename(partial, cached).catch(() => fs.promises.rm(partial, { recursive: true }))
}

/** Makes the folder `data` of a standby. */
function copyPrimary ({ url }, options) {
  const args = ['-D', 'data', '-d', url, '--no-sync', '--write-recovery-conf', '--checkpoint', 'fast']
  return run(join(bin, 'pg_basebackup'), args, options)
}

/**
 * An empty PostgreSQL, or a standby of `primary`, on a free loopback port, not yet started.
 * Make it first, so that it is stopped last.
 */
async function stoppedPostgres (t, primary) {
  const port = await freePort()
  const options = workplace({ password: PASSWORD })
  const { cwd } = options
  if (primary === undefined) await initData(options)
  else await copyPrimary(primary, options)

  let child
  let isFrozen = false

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
      const args = ['-D', 'data', '-h', HOST, '-p', port, '-k', cwd, '-F']
      child = spawnServer(join(bin, 'postgres'), args, options, 'QUIT')
      await printed(child, /ready to accept (read.only )?connections/, 'stderr')
      return postgres
    },
    async stop () {
      if (isFrozen) postgres.thaw()
      if (child?.kill('SIGQUIT')) await once(child, 'exit')
    },
    freeze () {
      isFrozen = true
      signalAll('SIGSTOP')
    },
    thaw () {
      isFrozen = false
      signalAll('SIGCONT')
    }
  }
  t.teardown(async () => {
    await postgres.stop()
    await fs.promises.rm(cwd, { recursive: true })
  })
  return postgres
}

async function startPostgres (t, primary) {
  const postgres = await stoppedPostgres(t, primary)
  return postgres.start()
}

/** A server that takes TCP connections only with TLS and SCRAM. `ca` and `caFile` hold its self-signed certificate. */
async function startSecurePostgres (t) {
  const postgres = await stoppedPostgres(t)
  const cwd = join(postgres.socketFolder, 'data')
  await run('openssl', [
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
  const { rows } = await client.query(text, values).finally(() => client.end())
  return rows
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
  return async function migratedDatabase () {
    starting ??= start()
    return newDatabase(await starting)
  }
}

/** A `pg_dump` that has taken its locks and goes no further, because nobody reads its output. */
async function startDump (t, url) {
  await query(url, 'create table filler as select repeat(md5(n::text), 10) from generate_series(1, 20000) n')
  const child = spawn(join(bin, 'pg_dump'), [url])
  t.teardown(() => {
    child.kill('SIGKILL')
    child.stdout.destroy()
  })
  await once(child.stdout, 'readable')
  return child
}

const bouncer = ['/usr/sbin', ...folders].map((folder) => join(folder, 'pgbouncer')).find(fs.existsSync)

const needsPgBouncer = { skip: needsPostgres.skip || (bouncer === undefined && 'pgbouncer is not installed') }

/** Returns the URL at which PgBouncer serves the database of `url`. `more` holds further lines of its settings. */
async function startPgBouncer (t, url, mode, more = '') {
  const port = await freePort()
  const serverPort = new URL(url).port
  const settings = [
    '[databases]',
    `* = host=${HOST} port=${serverPort}`,
    '[pgbouncer]',
    `listen_addr = ${HOST}`,
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = plain',
    'auth_file = users',
    `pool_mode = ${mode}`,
    more
  ]
  const options = workplace({ users: `"app" "${PASSWORD}"`, ini: settings.join('\n') })
  const child = spawnServer(bouncer, ['ini'], options)
  t.teardown(() => {
    child.kill('SIGKILL')
    fs.rmSync(options.cwd, { recursive: true })
  })
  await printed(child, /process up/, 'stderr')
  return url.replace(`:${serverPort}/`, `:${port}/`)
}

module.exports = {
  hasProgram,
  hasPostgres,
  needsPostgres,
  needsSecurePostgres,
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
