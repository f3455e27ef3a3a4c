'use strict'

// The database libraries through whose transactions a job can be written.

const { sql } = require('drizzle-orm')
const { drizzle } = require('drizzle-orm/node-postgres')
const { knex } = require('knex')
const { CompiledQuery, Kysely, PostgresDialect } = require('kysely')
const { Pool } = require('pg')
const { readPage } = require('./docs')

/** A pool of pg, which is closed with the test. */
function poolOf (t, url) {
  const pool = new Pool({ connectionString: url })
  pool.on('error', () => {})
  t.teardown(() => pool.end())
  return pool
}

/** Calls `fn` with a client of `pool`, in a transaction that rolls back if `fn` fails. */
async function inPgTransaction (pool, fn) {
  const client = await pool.connect()
  try {
    await client.query('begin')
    await fn(client)
    await client.query('commit')
  } catch (error) {
    await client.query('rollback')
    throw error
  } finally {
    client.release()
  }
}

/**
 * Each function connects one library to `url` until the test ends, and returns two functions.
 * `inTransaction(fn)` calls `fn` with a transaction, and `run(trx, text)` runs a plain statement in that.
 */
const libraries = {
  pg (t, url) {
    const pool = poolOf(t, url)
    return {
      inTransaction: (fn) => inPgTransaction(pool, fn),
      run: (trx, text) => trx.query(text)
    }
  },

  knex (t, url) {
    const db = knex({ client: 'pg', connection: url })
    t.teardown(() => db.destroy())
    return {
      inTransaction: (fn) => db.transaction(fn),
      run: (trx, text) => trx.raw(text)
    }
  },

  Kysely (t, url) {
    const db = new Kysely({ dialect: new PostgresDialect({ pool: poolOf(t, url) }) })
    return {
      inTransaction: (fn) => db.transaction().execute(fn),
      run: (trx, text) => trx.executeQuery(CompiledQuery.raw(text))
    }
  },

  Drizzle (t, url) {
    const db = drizzle(poolOf(t, url))
    return {
      inTransaction: (fn) => db.transaction(fn),
      run: (trx, text) => trx.execute(sql.raw(text))
    }
  }
}

/** The code that the manual gives for the option `transaction` with this library. */
function printedAdapterOf (library) {
  const tableRow = new RegExp(`^\\| ${library} \\| \`(.+)\` \\|$`, 'm')
  const [, source] = tableRow.exec(readPage('docs/queue.md'))
  return source
}

/** Runs the manual's code on one of the library's transactions, and returns the option `transaction`. */
function adapt (library, trx) {
  // eslint-disable-next-line no-new-func
  const adapter = new Function('trx', 'CompiledQuery', 'sql', `return ${printedAdapterOf(library)}`)
  return adapter(trx, CompiledQuery, sql)
}

module.exports = { poolOf, inPgTransaction, libraries, printedAdapterOf, adapt }
