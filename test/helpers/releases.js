'use strict'

const { execFileSync, spawnSync } = require('node:child_process')
const { mkdirSync, writeFileSync } = require('node:fs')
const { join } = require('node:path')

const root = join(__dirname, '../..')

/** The commits of the earlier releases. */
const releases = { first: '9bb2ca1', second: '48eb9b9', last: '9370cbf' }

const isInClone = (commit) => spawnSync('git', ['cat-file', '-e', commit], { cwd: root }).status === 0

/** Options for a test that builds an earlier release. It is skipped without git, or without the project's history. */
const needsHistory = { skip: !Object.values(releases).every(isInClone) && 'git does not have the earlier releases' }

/** Builds a commit in a new folder, from which node_modules has to be in reach. Returns its two plugins. */
function buildRelease (commit, folder) {
  const entry = join(folder, 'both.js')
  const outfile = join(folder, 'release.cjs')
  mkdirSync(folder)
  const archive = execFileSync('git', ['archive', commit, 'index.ts', 'lib'], { cwd: root })
  execFileSync('tar', ['-x', '-C', folder], { input: archive })
  writeFileSync(entry, `
    exports.deferPlugin = require('./index.ts')
    exports.queuePlugin = require('./lib/queue/index.ts')`)
  require('esbuild').buildSync({ entryPoints: [entry], outfile, bundle: true, platform: 'node', packages: 'external' })
  return require(outfile)
}

module.exports = { releases, needsHistory, buildRelease }
