'use strict'

const { readFileSync } = require('node:fs')
const { join } = require('node:path')
const { pathToFileURL } = require('node:url')
const { transformSync } = require('esbuild')

const readPage = (page) => readFileSync(join(__dirname, '../..', page), 'utf8')

/** Runs the first snippet under a heading of the manual, as it is printed. `world` has the names that it takes for granted. */
async function runSnippet (t, page, heading, world) {
  const [, source] = /```[jt]s\n(.*?)```/s.exec(readPage(page).split(`# ${heading}\n`)[1])
  const { code } = transformSync(`const { ${Object.keys(world)} } = globalThis.world\n${source}`, { loader: 'ts' })
  const file = join(t.testdir({ 'snippet.mjs': code }), 'snippet.mjs')
  globalThis.world = world
  return import(pathToFileURL(file))
}

module.exports = { readPage, runSnippet }
