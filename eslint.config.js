'use strict'

const { importX, createNodeResolver } = require('eslint-plugin-import-x')
const neostandard = require('neostandard')

/** Each part may import only from those after it. */
const parts = [
  ['lib/middleware/**', 'lib/queue/**'],
  ['lib/*.ts'],
  ['lib/hold/**'],
  ['lib/request/**'],
  ['lib/scope/**'],
  ['lib/fastify/**'],
  ['lib/run/**'],
  ['lib/deferred/**'],
  ['lib/support/**'],
  ['types/**']
]

/** The same holds for the parts of the queue. */
const queueParts = [
  ['lib/queue/*.ts'],
  ['lib/queue/memory/**', 'lib/queue/worker/**'],
  ['lib/queue/redis/**', 'lib/queue/postgres/**'],
  ['lib/queue/bullmq/**'],
  ['lib/queue/jobs/**']
]

function forbidUpwardImports (layers) {
  return layers.slice(1).map((target, at) => ({ target, from: layers.slice(0, at + 1).flat() }))
}

const zones = [
  ...forbidUpwardImports(parts),
  ...forbidUpwardImports(queueParts),
  { target: parts[0], from: ['lib/!(add-on).ts', ...parts.slice(2, -2).flat()], message: 'An add-on uses the core through lib/add-on.ts.' }
]

module.exports = [
  ...neostandard({ ts: true, ignores: neostandard.resolveIgnoresFromGitignore() }),
  {
    // An entry point's `export =` value shares its name with the namespace of its types.
    files: ['index.ts', 'lib/*/index.ts'],
    rules: { '@typescript-eslint/no-redeclare': 'off' }
  },
  {
    files: ['index.ts', 'lib/**/*.ts', 'types/*.ts'],
    ignores: ['types/*.test-d.ts'],
    plugins: { 'import-x': importX },
    settings: {
      'import-x/extensions': ['.ts'],
      'import-x/parsers': { '@typescript-eslint/parser': ['.ts'] },
      'import-x/resolver-next': [createNodeResolver({ extensions: ['.ts', '.js'] })]
    },
    rules: {
      'import-x/no-cycle': ['error', { includeTypes: true, ignoreExternal: true }],
      'import-x/no-restricted-paths': ['error', { zones }]
    }
  }
]
