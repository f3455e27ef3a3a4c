'use strict'

// How the queue reaches PostgreSQL: passwords, TLS, pg's own options, encodings and versions of pg.

const Module = require('node:module')
const { Socket } = require('node:net')
const { inspect } = require('node:util')
const { Client, Pool } = require('pg')
const tap = require('tap')
const { migrate } = require('fastify-defer/queue')
const { HOST } = require('../helpers/client')
const { lowerLimits } = require('../helpers/limits')
const { needsSecurePostgres, newDatabase, startSecurePostgres } = require('../helpers/postgres')
const { jobIn, journal, shop, startWorker } = require('../helpers/queue')

const { test } = tap

let starting
const server = () => (starting ??= startSecurePostgres(tap))

async function databaseWith (clauses) {
  const { url } = await server()
  return newDatabase({ url: `${url}?sslmode=no-verify` }, clauses)
}

/** Returns the app, after a worker with the same `connection` has run its job. */
async function assertRunsJob (t, connection, payload = 'payload') {
  const ran = journal()
  const app = await shop(t, connection, { enqueueTimeout: 20_000 })
  const { id } = await app.dispatch('work', payload)
  const { worker } = await startWorker(t, { jobs: { work: ran.add }, connection })
  await jobIn(app, id, 'completed')
  await worker.close()
  t.strictSame(ran.entries, [payload])
  return app
}

/** Returns the list of the sockets that connect from now on. */
function watchSockets (t) {
  const sockets = []
  const { connect } = Socket.prototype
  t.capture(Socket.prototype, 'connect', function (...args) {
    sockets.push(this)
    return connect.apply(this, args)
  })
  return sockets
}

const failures = {
  'a URL without its password': [
    ({ url }) => `${url.replace(':hunter2', '')}?sslmode=no-verify`,
    /asks for a password.*Put it into the URL/
  ],
  'a wrong password': [
    ({ url }) => `${url.replace('hunter2', 'hunter3')}?sslmode=no-verify`,
    /password authentication failed/
  ],
  'a certificate of an unknown CA': [
    ({ url }) => `${url}?sslmode=verify-full`,
    /self.signed certificate.*sslrootcert.*ssl: \{ ca \}/
  ],
  'a certificate for another name': [
    ({ url, ca }) => ({ connectionString: url, ssl: { ca, servername: 'another.test' } }),
    /altnames.*Connect by a name that the server's certificate lists/
  ],
  'a password function that throws': [
    ({ port, ca }) => {
      const password = () => { throw new Error('no token') }
      return { host: HOST, port, user: 'app', database: 'postgres', password, ssl: { ca } }
    },
    /no token/
  ]
}

for (const [failure, [connectionTo, message]] of Object.entries(failures)) {
  test(`${failure} is named as the cause, and leaves no socket open`, needsSecurePostgres, async (t) => {
    const connection = connectionTo(await server())
    const sockets = watchSockets(t)
    const app = await shop(t, connection, { enqueueTimeout: 20_000 })
    for (let attempt = 0; attempt < 3; attempt++) {
      await t.rejects(app.dispatch('work'), { code: 'FST_DEFER_QUEUE_UNAVAILABLE', cause: { message } })
    }
    t.ok(sockets.length >= 3)
    t.strictSame(sockets.filter((socket) => !socket.destroyed).length, 0)
    t.match(app.logs, { length: 1, 0: { err: { message } } })
  })
}

const connections = {
  'a URL with sslrootcert': ({ url, caFile }) => `${url}?sslmode=verify-full&sslrootcert=${caFile}`,
  'a CA as text': ({ url, ca }) => ({ connectionString: url, ssl: { ca } }),
  'a CA as text beside sslmode=require': ({ url, ca }) => ({ connectionString: `${url}?sslmode=require`, ssl: { ca } }),
  'a CA as text beside ssl=true': ({ url, ca }) => ({ connectionString: `${url}?ssl=true`, ssl: { ca } }),
  'sslrootcert beside other TLS options': ({ url, caFile }) => {
    return { connectionString: `${url}?sslrootcert=${caFile}`, ssl: { minVersion: 'TLSv1.3' } }
  },
  "pg's options with user and database": ({ port, ca }) => {
    return { host: HOST, port, user: 'app', password: async () => 'hunter2', database: 'postgres', ssl: { ca } }
  }
}

for (const [name, connectionTo] of Object.entries(connections)) {
  test(`an app and a worker connect with ${name}`, needsSecurePostgres, async (t) => {
    const app = await assertRunsJob(t, connectionTo(await server()))
    t.strictSame(app.logs, [])
  })
}

test('sslmode=disable switches TLS off beside the option ssl, as it does for pg', needsSecurePostgres, async (t) => {
  const { url, ca } = await server()
  await t.rejects(migrate({ connectionString: `${url}?sslmode=disable`, ssl: { ca } }), { message: /pg_hba.conf/ })
})

test("pg's options that have no effect get a warning, except for the time limits", needsSecurePostgres, async (t) => {
  const { url, ca } = await server()
  const app = await assertRunsJob(t, { connectionString: url, ssl: { ca }, max: 50, query_timeout: 1 })
  t.match(app.logs, { length: 1, 0: { level: 40, msg: /ignored: 'max'\..*poolSize/ } })
})

test("an object of pg's that names no database, and its pool or client, fail the boot with the remedy", async (t) => {
  const address = { host: HOST, port: 1, user: 'app', password: 'hunter2' }
  const refused = [
    { ...address, connectionString: undefined },
    { ...address, connectionString: `redis://:hunter2@${HOST}:1` },
    { ...address, database: undefined },
    new Pool({ ...address, database: 'shop' }),
    new Client({ ...address, database: 'shop' })
  ]
  for (const connection of refused) {
    const error = await shop(t, connection).catch((error) => error)
    t.match(error, { code: 'FST_DEFER_INVALID_OPTION', message: '{ connectionString, ssl }' })
    t.notMatch(inspect(error), 'hunter2')
  }
})

test('a LATIN1 database is logged once with its remedy, and no worker is healthy', needsSecurePostgres, async (t) => {
  lowerLimits(t, { answerTimeout: 10_000 })
  const connection = await databaseWith("encoding 'LATIN1' template template0")
  const message = /encoding LATIN1, and the queue needs UTF8.*CREATE DATABASE/
  const { worker, logs } = await startWorker(t, { jobs: {}, connection })
  const app = await shop(t, connection, { enqueueTimeout: 20_000 })

  for (let attempt = 0; attempt < 3; attempt++) await t.rejects(app.dispatch('work'), { cause: { message } })
  await t.rejects(migrate(connection), { message })
  await logs.until((entries) => entries.some(({ level }) => level === 'error'))
  t.match(logs.entries.filter(({ level }) => level === 'error'), { length: 1, 0: { err: { message } } })
  t.match(app.logs, { length: 1, 0: { err: { message } } })
  t.equal(worker.isHealthy, false)
})

test('a SQL_ASCII database carries any text', needsSecurePostgres, async (t) => {
  await assertRunsJob(t, await databaseWith("encoding 'SQL_ASCII' template template0"), 'é 漢 🎉 \0 \ud800')
})

test('a version of pg that does not export its package.json boots', needsSecurePostgres, async (t) => {
  const notExported = Object.assign(new Error('not exported'), { code: 'ERR_PACKAGE_PATH_NOT_EXPORTED' })
  const load = Module._load
  t.capture(Module, '_load', (id, ...rest) => {
    if (id === 'pg/package.json') throw notExported
    return load.call(Module, id, ...rest)
  })
  await assertRunsJob(t, await databaseWith())
})
