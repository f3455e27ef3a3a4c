'use strict'

const Fastify = require('fastify')

/** Options for tests of what early versions of Fastify lack. */
const needs = {
  handlerTimeout: { skip: !('handlerTimeout' in Fastify().initialConfig) && 'this Fastify has no handlerTimeout' }
}

module.exports = { needs }
