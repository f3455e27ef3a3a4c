import type { AnyReply } from '../../types/core'

// The headers that a response loses when it is given another body.

const kinds = {
  length: /^content-length$/,
  range: /^content-range$/,
  /** How the bytes are to be read. */
  coding: /^(content-encoding|accept-ranges)$/,
  validators: /^(etag|last-modified|content-md5|(content-|repr-)?digest)$/,
  /** What a client is to do with a response of that status. */
  handling: /^(content-disposition|([\w-]+-)?cache-control|surrogate-control|(x-accel-)?expires|age)$/
}

export type HeaderKind = keyof typeof kinds

export const allKinds = Object.keys(kinds) as HeaderKind[]

/** A header that forbids caching is right for any response. */
const forbidsCaching = (name: string, value: unknown): boolean => name.endsWith('-control') && /(^|[ ,])no-(store|cache)\s*(,|$)/i.test(String(value))

export function removeHeader (reply: AnyReply, name: string): void {
  reply.removeHeader(name).raw.removeHeader(name) // early versions of Fastify leave the raw one
}

export function dropHeaders (reply: AnyReply, stale: readonly HeaderKind[], isKept?: (name: string) => boolean): void {
  if (reply.raw.headersSent) return
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    if (stale.some((kind) => kinds[kind].test(name)) && !forbidsCaching(name, value) && isKept?.(name) !== true) removeHeader(reply, name)
  }
}
