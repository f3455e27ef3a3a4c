import type { AnyReply } from '../../types/core'

// The headers that a response loses when it is given another body.

const kinds = {
  length: /^content-length$/,
  range: /^content-range$/,
  /** How the bytes are to be read. */
  coding: /^(content-encoding|accept-ranges)$/,
  /** What identifies the body. */
  validators: /^(etag|last-modified|content-md5|(content-|repr-)?digest)$/,
  /** What a client is to do with a response of that status. */
  handling: /^(content-disposition|([\w-]+-)?cache-control|surrogate-control|(x-accel-)?expires|age)$/
}

export type HeaderKind = keyof typeof kinds

export const allKinds = Object.keys(kinds) as HeaderKind[]

/** A header that forbids caching is right for any response. */
function forbidsCaching (name: string, value: unknown): boolean {
  return name.endsWith('-control') && /(^|[ ,])no-(store|cache)\s*(,|$)/i.test(String(value))
}

export function removeHeader (reply: AnyReply, name: string): void {
  reply.removeHeader(name)
  // Early versions of Fastify leave it on the raw response.
  reply.raw.removeHeader(name)
}

/** Removes the headers of the `stale` kinds, except those for which `isKept` is true. */
export function dropHeaders (reply: AnyReply, stale: readonly HeaderKind[], isKept?: (name: string) => boolean): void {
  if (reply.raw.headersSent) return
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    const isStale = stale.some((kind) => kinds[kind].test(name))
    if (isStale && !forbidsCaching(name, value) && isKept?.(name) !== true) removeHeader(reply, name)
  }
}
