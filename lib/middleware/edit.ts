import type { AnyReply } from '../../types/core'
import { isResponse, isStream } from '../support/payload'

// What has to change in a held response's headers when a layer gives it another body.

const guessedTypes: unknown[] = ['application/json; charset=utf-8', 'text/plain; charset=utf-8', 'application/octet-stream']

/** These describe how a web `Response` came here, and not what goes to the client. */
const framingHeaders = ['connection', 'content-length', 'keep-alive', 'transfer-encoding']

export function isSendable (payload: unknown): boolean {
  return payload === undefined || payload === null || typeof payload === 'string' ||
    Buffer.isBuffer(payload) || isStream(payload) || isResponse(payload)
}

/** Lets Fastify work out the length and type of a new body. A type that the user chose stays, unless it is text and the body an object. */
export function forgetBody (reply: AnyReply, payload: unknown): void {
  const type = reply.removeHeader('content-length').getHeader('content-type')
  if (guessedTypes.includes(type) || (!isSendable(payload) && String(type).startsWith('text/'))) reply.removeHeader('content-type')
}

/**
 * Fastify reads a web `Response` only after the `onSend` hooks, so this shows its status on the reply for one layer's turn.
 * It returns a function for the end of that turn, which takes the payload that the layer left and returns the one to go on with.
 */
export function showResponse (reply: AnyReply, response: Response): (payload: unknown) => unknown {
  const { raw, statusCode } = reply
  const headersBefore = reply.getHeaders()
  raw.statusCode = response.status

  return function settle (payload) {
    if (payload === response && raw.statusCode === response.status) raw.statusCode = statusCode
    else if (payload === response || !isResponse(payload)) return unwrap(payload === response ? response.body : payload)
    return payload
  }

  function unwrap (body: unknown): unknown {
    const setByLayer = Object.entries(reply.getHeaders()).filter(([name, value]) => name !== 'set-cookie' && value !== headersBefore[name])
    for (const [name, value] of response.headers) {
      if (!framingHeaders.includes(name) && !(name === 'content-encoding' && typeof body === 'string')) reply.header(name, value)
    }
    reply.code(raw.statusCode).headers(Object.fromEntries(setByLayer))
    return body
  }
}
