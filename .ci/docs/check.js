'use strict'

// Unpacks the package, follows every link in its pages, and compiles their `ts` snippets against it.

const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { dirname, join, relative } = require('node:path')
const { guideSteps, writeFiles } = require('../../test/helpers/docs')

const root = join(__dirname, '../..')
const FENCE = /^```(\w*)\n(.*?)^```/gms
const LINK = /\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g

const proseOf = (file) => fs.readFileSync(file, 'utf8').replace(FENCE, '')

/** As GitHub and npm make them. */
function anchorsOf (file) {
  const titles = [...proseOf(file).matchAll(/^#+ (.+)/gm)].map(([, title]) => title)
  return titles.map((title) => title.toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-'))
}

function deadLinksOf (page, unpacked) {
  return [...proseOf(page).matchAll(LINK)].flatMap(([link, path, anchor]) => {
    const target = path === '' ? page : join(dirname(page), path)
    const isInPackage = target.startsWith(unpacked) && fs.existsSync(target)
    const isAlive = isInPackage && (anchor === undefined || anchorsOf(target).includes(anchor))
    return isAlive ? [] : `${relative(unpacked, page)}: dead link ${link.slice(1)}`
  })
}

function tsc (folder, args) {
  execFileSync(join(root, 'node_modules/.bin/tsc'), args, { cwd: folder, stdio: 'inherit' })
}

function typeCheck (folder, files) {
  const target = ['--target', 'es2022', '--module', 'node16', '--types', 'node']
  tsc(folder, ['--ignoreConfig', '--noEmit', '--strict', '--skipLibCheck', ...target, ...files])
}

/** The guide's snippets are whole files that take nothing for granted, and each step has to compile. */
function compileGuide (project) {
  const shop = join(project, 'shop')
  for (const files of guideSteps()) {
    writeFiles(shop, files)
    typeCheck(shop, Object.keys(files).filter((path) => path.endsWith('.ts')))
  }
  // This builds the finished shop as its reader does, with the guide's own tsconfig.json.
  tsc(shop, ['--project', '.'])
}

/**
 * Each page is a program of its own, because what one snippet declares for a module holds for all.
 * Returns the number of snippets.
 */
function compile (page, project) {
  const text = fs.readFileSync(page, 'utf8')
  const files = [...text.matchAll(FENCE)].filter(([, language]) => language === 'ts').map(({ 2: code, index }) => {
    const file = `${page.split('/').at(-1)}-line-${text.slice(0, index).split('\n').length}.mts`
    fs.writeFileSync(join(project, file), `${code}\nexport {}\n`)
    return file
  })
  if (files.length > 0) typeCheck(project, ['world.d.mts', ...files])
  return files.length
}

// Inside the checkout, so that the snippets find the other libraries that they name.
const project = fs.mkdtempSync(join(root, '.docs-'))
try {
  const unpacked = join(project, 'node_modules/fastify-defer')
  fs.mkdirSync(unpacked, { recursive: true })
  fs.writeFileSync(join(project, 'package.json'), '{ "private": true }')
  fs.copyFileSync(join(__dirname, 'world.d.mts'), join(project, 'world.d.mts'))
  execFileSync('npm', ['pack', '--silent', '--pack-destination', project], { cwd: root })
  const tarball = fs.readdirSync(project).find((name) => name.endsWith('.tgz'))
  execFileSync('tar', ['-xzf', join(project, tarball), '-C', unpacked, '--strip-components', '1'])

  const names = fs.readdirSync(unpacked, { recursive: true })
  const pages = names.filter((name) => name.endsWith('.md')).map((name) => join(unpacked, name))
  const dead = pages.flatMap((page) => deadLinksOf(page, unpacked))
  if (dead.length > 0) throw new Error(dead.join('\n'))
  compileGuide(project)
  const otherPages = pages.filter((page) => !page.endsWith('guide.md'))
  const snippets = otherPages.reduce((sum, page) => sum + compile(page, project), 0)
  console.log(`${pages.length} pages have no dead link; the guide and ${snippets} other snippets compile`)
} finally {
  fs.rmSync(project, { recursive: true })
}
