'use strict'

const { importX, createNodeResolver } = require('eslint-plugin-import-x')
const neostandard = require('neostandard')

// In each of these two lists, a part may import only from the parts after it.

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

const queueParts = [
  ['lib/queue/*.ts'],
  ['lib/queue/memory/**', 'lib/queue/worker/**'],
  ['lib/queue/redis/**', 'lib/queue/postgres/**'],
  ['lib/queue/bullmq/**'],
  ['lib/queue/jobs/**']
]

function forbidImportsUpwards (list) {
  return list.slice(1).map((target, at) => ({ target, from: list.slice(0, at + 1).flat() }))
}

const zones = [
  ...forbidImportsUpwards(parts),
  ...forbidImportsUpwards(queueParts),
  {
    target: parts[0],
    from: ['lib/!(add-on).ts', ...parts.slice(2, -2).flat()],
    message: 'Middleware and the queue reach the main plugin only through lib/add-on.ts.'
  },
  {
    target: ['lib/*.ts', 'lib/!(fastify)/**'],
    from: ['lib/fastify/keys.ts'],
    message: "Only lib/fastify may use Fastify's private symbols."
  }
]

module.exports = [
  ...neostandard({ ts: true, ignores: neostandard.resolveIgnoresFromGitignore() }),
  {
    files: ['index.ts', 'lib/**/*.ts', 'types/*.ts', 'examples/**/*.ts', 'test/**/*js'],
    rules: { '@stylistic/max-len': ['error', { code: 120 }] }
  },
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
