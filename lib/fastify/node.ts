import { STATUS_CODES } from 'node:http'
import type { AnyReply } from '../../types/core'

const reasons = Array.from({ length: 600 }, (_, status) => STATUS_CODES[status])

/** The status that was written, which a later `reply.code()` does not change. */
export function writtenStatus (raw: AnyReply['raw']): number | undefined {
  const { _header: head, stream } = raw
  if (typeof head !== 'string') return stream?.sentHeaders?.[':status']
  // The reason phrase is set by the write alone, and comparing it is far cheaper than reading the head.
  return raw.statusMessage === reasons[raw.statusCode] ? raw.statusCode : Number(head.slice('HTTP/1.1 '.length, 'HTTP/1.1 200'.length))
}
