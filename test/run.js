'use strict'

// `npm test`. It asks for full coverage only on a machine where every test can run.

const { spawnSync } = require('node:child_process')
const { join } = require('node:path')
const { needsPgBouncer, needsPostgres } = require('./helpers/postgres')
const { needsRedis } = require('./helpers/redis')

const servers = [
  { name: 'Redis', debianPackage: 'redis-server', isMissing: needsRedis.skip },
  { name: 'PostgreSQL', debianPackage: 'postgresql', isMissing: needsPostgres.skip },
  { name: 'PgBouncer', debianPackage: 'pgbouncer', isMissing: needsPgBouncer.skip }
]

const missing = servers.filter((server) => server.isMissing)
const coverageFlags = missing.length > 0 ? ['--disable-coverage', '--allow-empty-coverage'] : []

// Without CI, tap would print each frame of its progress into a pipe.
const env = process.stdout.isTTY ? process.env : { ...process.env, CI: 'true' }
const tap = join(__dirname, '../node_modules/tap/dist/esm/run.mjs')
const { status } = spawnSync(process.execPath, [tap, ...coverageFlags, ...process.argv.slice(2)], { stdio: 'inherit', env })

if (missing.length > 0) {
  const names = missing.map((server) => server.name).join(', ')
  const packages = missing.map((server) => server.debianPackage).join(' ')
  console.log(`Skipped: the coverage check, and the tests that need ${names}. On Debian: apt-get install ${packages}`)
}

process.exitCode = status ?? 1
