'use strict'

// Every file of the build has to be covered, also one that no test loads.

const { readdirSync } = require('node:fs')
const { join } = require('node:path')

const files = readdirSync(join(__dirname, '../dist'), { recursive: true })
  .filter((file) => file.endsWith('.js') && !file.startsWith('types'))
  .map((file) => join('dist', file))

module.exports = () => files
