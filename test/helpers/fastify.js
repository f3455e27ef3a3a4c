'use strict'

const Fastify = require('fastify')
const { handleError } = require('fastify/lib/error-handler')

/** Options for tests of what early versions of Fastify lack. */
const needs = {
  handlerTimeout: { skip: !('handlerTimeout' in Fastify().initialConfig) && 'this Fastify has no handlerTimeout' },
  // Early versions end the process if a handler throws after a raw write, with or without the plugin.
  lateErrors: { skip: !String(handleError).includes('headersSent') && 'this Fastify has no way to handle an error after a raw write' }
}

module.exports = { needs }
