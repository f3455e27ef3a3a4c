'use strict'

const { readdirSync } = require('node:fs')
const { join } = require('node:path')
const { hasPostgres } = require('./helpers/postgres')
const { hasRedis } = require('./helpers/redis')

// Where the tests that need a server are skipped, the files that need them for full coverage are left out of the check.
const needsServers = /lib.(queue|command|hold|run.run|http.exchange)\b/

const files = readdirSync(join(__dirname, '../dist'), { recursive: true })
  .filter((file) => file.endsWith('.js') && !file.startsWith('types') && ((hasRedis && hasPostgres) || !needsServers.test(file)))
  .map((file) => join('dist', file))

module.exports = () => files
