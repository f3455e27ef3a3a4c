import type { AnyReply, AnyRequest } from '../../types/core'
import { prependHook, type RouteContext } from '../fastify/routes'
import { schedulerOf, settingsOf } from '../http/route'
import { gateOf } from './gate'

function deferInline (request: AnyRequest, _reply: AnyReply, done: () => void): void {
  gateOf(request)
  done()
}

export function prepareInlineRoutes (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    if (schedulerOf(context.server) !== undefined && (context.config.defer?.inline ?? settingsOf(context.server).inline)) prependHook(context, 'onRequest', deferInline)
  }
}
