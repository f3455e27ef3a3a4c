'use strict'

const neostandard = require('neostandard')

module.exports = [
  ...neostandard({ ts: true, ignores: neostandard.resolveIgnoresFromGitignore() }),
  {
    // An entry point's `export =` value shares its name with the namespace of its types.
    files: ['index.ts', 'lib/*/index.ts'],
    rules: { '@typescript-eslint/no-redeclare': 'off' }
  }
]
