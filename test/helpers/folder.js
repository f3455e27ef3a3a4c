'use strict'

const { readdirSync } = require('node:fs')
const { join } = require('node:path')

/** Runs all of a folder's test files in this process. Starting one for each would take longer than their tests. */
function runFolder (folder) {
  const files = readdirSync(folder).filter((name) => name.endsWith('.test.js'))
  for (const name of files.sort()) require(join(folder, name))
}

module.exports = { runFolder }
