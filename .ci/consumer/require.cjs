'use strict'

const assert = require('node:assert/strict')
const deferPlugin = require('fastify-defer')

const loaded = Object.keys(require.cache).filter((file) => /fastify-defer.dist.lib.(middleware|queue)/.test(file))
assert.deepEqual(loaded, [], 'the core loads nothing of the other entry points')

require('./exercise.cjs')({
  deferPlugin,
  defer: deferPlugin.defer,
  middlewarePlugin: require('fastify-defer/middleware'),
  queuePlugin: require('fastify-defer/queue')
})
