'use strict'

// `npm test`. It asks for full coverage only on a machine where every test can run.

const { spawnSync } = require('node:child_process')
const { join } = require('node:path')
const { hasPostgres, hasProgram, needsPgBouncer } = require('./helpers/postgres')
const { hasRedis } = require('./helpers/redis')
const { needsHistory } = require('./helpers/releases')

const requirements = [
  { name: 'Redis', debianPackage: 'redis-server', isThere: hasRedis },
  { name: 'PostgreSQL', debianPackage: 'postgresql', isThere: hasPostgres },
  { name: 'PgBouncer', debianPackage: 'pgbouncer', isThere: !needsPgBouncer.skip },
  { name: 'openssl', debianPackage: 'openssl', isThere: hasProgram('openssl') },
  { name: 'pkill', debianPackage: 'procps', isThere: hasProgram('pkill') },
  { name: 'git with a full clone', debianPackage: 'git', isThere: !needsHistory.skip }
]

const missing = requirements.filter(({ isThere }) => !isThere)
const coverageFlags = missing.length > 0 ? ['--disable-coverage', '--allow-empty-coverage'] : []

// Without CI, tap would print each frame of its progress into a pipe.
const env = process.stdout.isTTY ? process.env : { ...process.env, CI: 'true' }
const tap = join(__dirname, '../node_modules/tap/dist/esm/run.mjs')
const args = [tap, ...coverageFlags, ...process.argv.slice(2)]
const { status } = spawnSync(process.execPath, args, { stdio: 'inherit', env })

if (missing.length > 0) {
  const names = missing.map(({ name }) => name).join(', ')
  const packages = missing.map(({ debianPackage }) => debianPackage).join(' ')
  console.log(`Skipped: the coverage check, and the tests that need ${names}. On Debian: apt-get install ${packages}`)
}

process.exitCode = status ?? 1
