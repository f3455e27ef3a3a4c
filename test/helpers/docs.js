'use strict'

const { mkdirSync, readFileSync, writeFileSync } = require('node:fs')
const { dirname, join } = require('node:path')
const { pathToFileURL } = require('node:url')
const { transformSync } = require('esbuild')

const readPage = (page) => readFileSync(join(__dirname, '../..', page), 'utf8')

/**
 * Runs the first snippet under a heading of the manual, as it is printed.
 * `world` has the names that it takes for granted.
 */
async function runSnippet (t, page, heading, world) {
  const [, source] = /```[jt]s\n(.*?)```/s.exec(readPage(page).split(`# ${heading}\n`)[1])
  const { code } = transformSync(`const { ${Object.keys(world)} } = globalThis.world\n${source}`, { loader: 'ts' })
  const name = `${heading.replace(/\W/g, '-')}.mjs`
  const file = join(t.testdir({ [name]: code }), name)
  globalThis.world = world
  return import(pathToFileURL(file))
}

/** The reader's folder after each step of the guide, as an object of paths and their text. */
function guideSteps () {
  const files = { 'package.json': '{ "type": "module" }' }
  return readPage('docs/guide.md').split(/^## /m).slice(1).map((step) => {
    for (const [, source, path] of step.matchAll(/```(?:ts|jsonc)\n(\/\/ (\S+)\n.*?)```/gs)) files[path] = source
    return { ...files }
  })
}

function writeFiles (folder, files) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true })
    writeFileSync(join(folder, path), text)
  }
}

module.exports = { readPage, runSnippet, guideSteps, writeFiles }
