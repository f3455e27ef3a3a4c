import type { AnyReply } from '../../types/core'

// The headers that a response loses when it is given another body.

const namesByKind = {
  length: /^content-length$/,
  range: /^content-range$/,
  /** How the bytes are to be read. */
  coding: /^(content-encoding|accept-ranges)$/,
  /** What identifies the body. */
  validators: /^(etag|last-modified|content-md5|(content-|repr-)?digest)$/,
  /** What a client is to do with the response: save it as a file, or cache it. */
  handling: /^(content-disposition|([\w-]+-)?cache-control|surrogate-control|(x-accel-)?expires|age)$/
}

export type HeaderKind = keyof typeof namesByKind

export const allKinds = Object.keys(namesByKind) as HeaderKind[]

function forbidsCaching (name: string, value: unknown): boolean {
  return name.endsWith('-control') && /(^|[ ,])no-(store|cache)\s*(,|$)/i.test(String(value))
}

export function removeHeader (reply: AnyReply, name: string): void {
  reply.removeHeader(name)
  // Early versions of Fastify leave the header on the raw response.
  reply.raw.removeHeader(name)
}

export function dropHeaders (reply: AnyReply, kinds: readonly HeaderKind[], isKept?: (name: string) => boolean): void {
  if (reply.raw.headersSent) return
  for (const [name, value] of Object.entries(reply.getHeaders())) {
    const isStale = kinds.some((kind) => namesByKind[kind].test(name))
    // A header that forbids caching is right for any response.
    const stays = !isStale || forbidsCaching(name, value) || isKept?.(name) === true
    if (!stays) removeHeader(reply, name)
  }
}
