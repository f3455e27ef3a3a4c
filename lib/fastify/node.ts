import { STATUS_CODES } from 'node:http'
import type { AnyReply } from '../../types/core'
import { observe } from '../support/observe'

// No public member of a response keeps the status that was written, which a later `reply.code()` does not change.

const kWritten = Symbol('fastify-defer.written')

type Raw = AnyReply['raw']

const reasons = Array.from({ length: 600 }, (_, status) => STATUS_CODES[status])

/** Node keeps the head that it has written. Bun does so only for a response without a socket, so it cannot be tried at boot. */
export function runtimeKeepsHead (): boolean {
  return process.versions.bun === undefined
}

/** For a runtime that does not, this notes the status as a response begins. */
export function noteWrittenStatus (raw: Raw): void {
  observe(raw, 'writeHead', (statusCode) => { raw[kWritten] ??= Number(statusCode) })
  for (const method of ['flushHeaders', 'write', 'end']) if (method in raw) observe(raw, method, () => { raw[kWritten] ??= raw.statusCode })
}

/** Missing if nothing was written, and no valid status if it cannot be read. */
export function writtenStatus (raw: Raw): number | undefined {
  const { _header: head, stream } = raw
  if (typeof head !== 'string') return stream?.sentHeaders?.[':status']
  // The reason phrase is set by the write alone, and comparing it is far cheaper than reading the head.
  return raw.statusMessage === reasons[raw.statusCode] ? raw.statusCode : raw[kWritten] ?? (Number(head.slice('HTTP/1.1 '.length, 'HTTP/1.1 200'.length)) || 0)
}
