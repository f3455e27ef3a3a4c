'use strict'

const { readdirSync } = require('node:fs')
const { join } = require('node:path')
const { hasRedis } = require('./helpers/redis')

// Where the tests that need Redis are skipped, the files that only they can cover are left out of the check.
const talksToRedis = /queue.(format|outbox|producer|redis|worker)\.js$/

const files = readdirSync(join(__dirname, '../dist'), { recursive: true })
  .filter((file) => file.endsWith('.js') && !file.startsWith('types') && (hasRedis || !talksToRedis.test(file)))
  .map((file) => join('dist', file))

module.exports = () => files
