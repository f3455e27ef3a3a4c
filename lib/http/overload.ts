import type { AnyReply } from '../../types/core'
import { Overloaded } from '../errors'
import { exchangeOf } from './exchange'
import type { Route } from './route'

const RETRY_AFTER_SECONDS = 1

const error = new Overloaded()
const body = JSON.stringify({ statusCode: error.statusCode, code: error.code, error: 'Service Unavailable', message: error.message })

export function mustRefuse ({ bringsWork, runner, settings }: Route): boolean {
  return bringsWork && runner.stats.pending >= runner.maxPending && settings.overflow === 'reject'
}

/** Answers directly, as Fastify does while it closes: the error handler would log every one of these. */
export function refuse (reply: AnyReply): void {
  const { work } = exchangeOf(reply.request)
  work.refused = true
  work.runner.stats.rejected++
  work.runner.logOverload(reply.log, error)
  reply.code(503).header('retry-after', RETRY_AFTER_SECONDS).type('application/json; charset=utf-8').send(body)
}
