'use strict'

const Fastify = require('fastify')
const { handleError } = require('fastify/lib/error-handler')

const hasHandlerTimeout = 'handlerTimeout' in Fastify().initialConfig

// Early versions end the process if a handler throws after a raw write, with or without the plugin.
const handlesLateErrors = String(handleError).includes('headersSent')

/** Options for tests of what early versions of Fastify lack. */
const needs = {
  handlerTimeout: { skip: hasHandlerTimeout ? false : 'this Fastify has no handlerTimeout' },
  lateErrors: { skip: handlesLateErrors ? false : 'this Fastify has no way to handle an error after a raw write' }
}

module.exports = { needs }
