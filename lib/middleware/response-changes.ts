import type { AnyReply } from '../../types/core'
import { dropHeaders, removeHeader, type HeaderKind, type HeldResponse } from '../add-on'
import { isNodeStream, isResponse, isStream, webStreamOf } from '../support/payload'
import { hasReader } from './replaced-streams'
import { ShownResponse } from './web-response'

/** The content types that `reply.send` chooses by itself. */
const guessedTypes: unknown[] = [
  'application/json; charset=utf-8',
  'text/plain; charset=utf-8',
  'application/octet-stream'
]

/** Whether Fastify can write it as it is, without serializing it. */
export function isSendable (payload: unknown): boolean {
  return payload === undefined || payload === null || isBytes(payload) || isStream(payload) || isResponse(payload)
}

export function isBytes (payload: unknown): payload is string | Buffer {
  return typeof payload === 'string' || Buffer.isBuffer(payload)
}

/** Whether a layer has begun to read a stream or the body of a web `Response`. */
function isBeingRead (payload: unknown): boolean {
  if (isNodeStream(payload)) return hasReader(payload)
  if (isResponse(payload) && payload.bodyUsed) return true
  return webStreamOf(payload)?.locked === true
}

/** Whether `body` holds bytes that were read from the stream `old`. For all we know, they are still in its encoding. */
function isMadeFrom (old: unknown, body: unknown): boolean {
  if (isStream(body)) return isBeingRead(old)
  if (!Buffer.isBuffer(body)) return false
  return isNodeStream(old) ? old.readableEnded : isBeingRead(old)
}

/** One layer's changes to a held response, and what follows from them for its headers. */
export class ResponseChanges {
  hasSetStatus = false
  /** Set if the new body answers HEAD, and may not be as long as the one that GET would send. */
  isLengthUnknown = false
  readonly #reply: AnyReply
  readonly #old: unknown
  readonly #shown: ShownResponse | undefined
  readonly #statusBefore: number
  readonly #headersBefore: Record<string, unknown>
  readonly #rawTypeBefore: unknown
  readonly #named = new Set<string>()

  constructor (held: HeldResponse) {
    this.#reply = held.view()
    this.#old = held.payload
    if (isResponse(held.payload)) this.#shown = new ShownResponse(this.#reply, held.payload)
    this.#statusBefore = held.statusCode
    this.#headersBefore = this.#reply.getHeaders()
    this.#rawTypeBefore = this.#reply.raw.getHeader('content-type')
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
    this.#fitHeadTo(payload, false)
    return payload
  }

  /** The layer sends `payload`. `earlierType` is the content type that it set before `next()`. Returns what to send. */
  prepareToSend (payload: unknown, isNotFound: boolean, earlierType: unknown): unknown {
    const reply = this.#reply
    // The type that the old response left on the reply would win over one that is set on the raw response.
    const rawType = reply.raw.getHeader('content-type')
    const hasSetRawType = rawType !== undefined && rawType !== this.#rawTypeBefore
    if (hasSetRawType && !this.hasSet('content-type')) reply.header(this.noteHeader('content-type'), rawType)

    if (payload === this.#old && !isNotFound) return this.#prepareToResend()

    const hasSetType = this.hasSet('content-type')
    if (isResponse(payload)) this.#shown?.hide()
    else this.#shown?.hide(hasSetType ? ['content-length'] : ['content-type', 'content-length'])
    this.#fitHeadTo(payload, isNotFound)
    if (!hasSetType && !this.#typeFits(payload, earlierType)) removeHeader(reply, 'content-type')
    return payload
  }

  #prepareToResend (): unknown {
    // The payload is serialized already, and the handler's own serializer would be given it a second time.
    Reflect.apply(this.#reply.serializer, this.#reply, [null])
    // Fastify would serialize `null` as JSON.
    return this.finish(this.#old) ?? undefined
  }

  /** Whether the old content type is right for `payload` too. If not, Fastify is to choose one. */
  #typeFits (payload: unknown, earlierType: unknown): boolean {
    const type = this.#reply.getHeader('content-type')
    const needsSerializing = !isSendable(payload)
    if (needsSerializing && String(type).startsWith('text/')) return false
    if (!guessedTypes.includes(type)) return true
    return type === earlierType && !needsSerializing
  }

  /** Takes from the head whatever was true only of the old body. */
  #fitHeadTo (body: unknown, isNotFound: boolean): void {
    const reply = this.#reply
    const keepsRange = !isNotFound && this.#rangeFits(body)
    const hasOwnRange = this.hasSet('content-range')
    // A body that is not the part which was asked for can only be sent as a whole response.
    if (reply.statusCode === 206 && !keepsRange && !hasOwnRange) reply.code(200)

    const status = isResponse(body) ? body.status : reply.statusCode
    const stale: HeaderKind[] = ['length']
    if (!keepsRange) stale.push('range')
    if (!isMadeFrom(this.#old, body)) stale.push('coding')
    // A 304 stands for the old body, and has to repeat what identifies it.
    if (status !== 304) stale.push('validators')
    // Fastify's own 500 keeps the headers that the handler meant for its success.
    if (isNotFound || status >= 500 || (status !== 304 && status !== this.#statusBefore)) stale.push('handling')
    dropHeaders(reply, stale, this.hasSet)

    this.isLengthUnknown = reply.request.method === 'HEAD' && !isNotFound && this.#mayRestOnMissingBody()
  }

  /** Whether the old `Content-Range` is true of `body` too. */
  #rangeFits (body: unknown): boolean {
    const status = isResponse(body) ? body.status : this.#reply.statusCode
    if (status !== this.#statusBefore) return false
    // The range of a 416 gives the size of the resource, and says nothing of the body.
    if (status === 416) return true

    const range = this.#headersBefore['content-range']
    if (status !== 206 || range === undefined) return isMadeFrom(this.#old, body)

    const bounds = /^bytes (\d+)-(\d+)\//i.exec(String(range))
    // A range in another unit, such as rows, does not depend on the bytes.
    if (bounds === null) return true
    if (!isBytes(body)) return isMadeFrom(this.#old, body)
    return Buffer.byteLength(body) === Number(bounds[2]) - Number(bounds[1]) + 1
  }

  /** A handler may leave out the body for HEAD, as @fastify/static does. What a layer makes of that is too short. */
  #mayRestOnMissingBody (): boolean {
    const old = this.#old
    if (isBytes(old)) return old.length === 0
    if (isNodeStream(old)) return old.readableEnded
    return webStreamOf(old) === undefined || isBeingRead(old)
  }
}
