import type { AnyReply, AnyRequest } from '../../types/core'
import { Owner } from '../deferred/owner'
import type { Connection } from './connection'
import type { Route } from '../scope/route'

export const kSlots = Symbol('fastify-defer.slots')

/** All that an ordinary request without work needs, so that it gets no exchange. */
export interface Slots {
  readonly route: Route
  readonly owner: Owner
  /** `null` once the response has finished or the connection has closed. */
  connection: Connection | null | undefined
  /** Missing only while the hooks before ours run. */
  reply: AnyReply | undefined
  /** Missing until the handler starts, `null` while it runs or if it threw, then its promise, or `true` if there is none. */
  result: Promise<unknown> | true | null | undefined
  /** Grows with each response or error that is begun, and is not sent at once. */
  sends: number
  exchange: object | undefined
}

export function newSlots (route: Route, connection: Connection | undefined): Slots {
  return { route, owner: new Owner(), connection, reply: undefined, result: undefined, sends: 0, exchange: undefined }
}

export function countSends (request: AnyRequest & { [kSlots]?: Slots }): number {
  return request[kSlots]!.sends
}
