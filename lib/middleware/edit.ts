import type { AnyReply } from '../../types/core'
import { dropHeaders, type HeaderKind, type HeldResponse } from '../add-on'
import { isNodeStream, isResponse, isStream, webStreamOf } from '../support/payload'
import { ShownResponse } from './web-response'

const guessedTypes: unknown[] = ['application/json; charset=utf-8', 'text/plain; charset=utf-8', 'application/octet-stream']

export function isSendable (payload: unknown): boolean {
  return payload === undefined || payload === null || typeof payload === 'string' ||
    Buffer.isBuffer(payload) || isStream(payload) || isResponse(payload)
}

/** Bytes that a layer makes by reading the old stream are still in its encoding, for all that we know. */
function isMadeFrom (old: unknown, body: unknown): boolean {
  if (!Buffer.isBuffer(body) && !isStream(body)) return false
  if (!isNodeStream(old)) return isResponse(old) ? old.bodyUsed || old.body?.locked === true : webStreamOf(old)?.locked === true
  return Buffer.isBuffer(body) ? old.readableEnded : old.listenerCount('data') + old.listenerCount('readable') > 0
}

/** One layer's changes to a held response, and what follows from them for its headers. */
export class Edit {
  hasSetStatus = false
  readonly #reply: AnyReply
  readonly #old: unknown
  readonly #shown: ShownResponse | undefined
  readonly #statusBefore: number
  readonly #headersBefore: Record<string, unknown>
  readonly #named = new Set<string>()

  constructor (held: HeldResponse) {
    this.#reply = held.view()
    this.#old = held.payload
    if (isResponse(held.payload)) this.#shown = new ShownResponse(this.#reply, held.payload)
    this.#statusBefore = held.statusCode
    this.#headersBefore = this.#reply.getHeaders()
  }

  /** Setting a header to the value that it has is how a layer keeps it. */
  noteHeader (name: string): string {
    this.#named.add(name.toLowerCase())
    return name
  }

  readonly hasSet = (name: string): boolean => this.#named.has(name) || this.#reply.getHeader(name) !== this.#headersBefore[name]

  /** The turn is over, and the layer has left `payload`. Returns the payload to go on with. */
  finish (payload: unknown): unknown {
    const shown = this.#shown
    if (payload === this.#old) return shown === undefined ? payload : shown.settle()
    if (isResponse(payload)) shown?.hide()
    else shown?.dissolve(payload)
    this.#dropStaleHeaders(payload, false)
    return payload
  }

  /** The layer sends `payload`. Fastify is to work out its type, unless the user chose one that fits. */
  prepareToSend (payload: unknown, isNotFound: boolean): void {
    if (isResponse(payload)) this.#shown?.hide()
    else this.#shown?.hide(['content-type', 'content-length'])
    if (payload !== this.#old || isNotFound) this.#dropStaleHeaders(payload, isNotFound)
    const type = this.#reply.getHeader('content-type')
    if (guessedTypes.includes(type) || (!isSendable(payload) && String(type).startsWith('text/'))) this.#reply.removeHeader('content-type')
  }

  #dropStaleHeaders (body: unknown, isNotFound: boolean): void {
    const status = isResponse(body) ? body.status : this.#reply.statusCode
    const stale: HeaderKind[] = ['length']
    if (!isMadeFrom(this.#old, body)) stale.push('coding')
    // A 304 stands for the old body, and has to repeat what identifies it.
    if (status !== 304) stale.push('validators')
    // Fastify's own 500 keeps the headers that the handler meant for its success.
    if (isNotFound || status >= 500 || (status !== 304 && status !== this.#statusBefore)) stale.push('handling')
    dropHeaders(this.#reply, stale, this.hasSet)
  }
}
