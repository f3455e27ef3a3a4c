import type { AnyReply, AnyRequest } from '../../types/core'
import type { Owner } from '../deferred/owner'
import type { Connection } from './connection'
import type { Route } from './route'

export const kRoute = Symbol('fastify-defer.route')
export const kReply = Symbol('fastify-defer.reply')
export const kConnection = Symbol('fastify-defer.connection')
export const kOwner = Symbol('fastify-defer.owner')
export const kResult = Symbol('fastify-defer.result')
export const kSends = Symbol('fastify-defer.sends')

/** The slots hold all that an ordinary request without work needs, so that it gets no exchange. */
export type SlottedRequest = AnyRequest & {
  [kRoute]?: Route
  /** Missing only while the hooks before ours run. */
  [kReply]?: AnyReply
  /** `null` once the response has finished or the connection has closed. */
  [kConnection]?: Connection | null | undefined
  [kOwner]?: Owner
  /** `null` while the handler runs or if it threw, then its promise, or `true` if there is none. */
  [kResult]?: Promise<unknown> | true | null
  /** Grows with each response or error that is begun, and is not sent at once. */
  [kSends]?: number
}

export function countSends (request: SlottedRequest): number {
  return request[kSends] ?? 0
}

export function noteSend (request: SlottedRequest): void {
  request[kSends] = countSends(request) + 1
}
