import type { AnyReply } from '../../types/core'
import { dropHeaders, removeHeader, type HeaderKind, type HeldResponse } from '../add-on'
import { isResponse } from '../support/payload'
import { isBytes, isMadeFrom, isSendable, mayBeLeftOut } from './body'
import { ShownResponse } from './web-response'

/** The content types that `reply.send` chooses by itself. */
const guessedTypes: unknown[] = [
  'application/json; charset=utf-8',
  'text/plain; charset=utf-8',
  'application/octet-stream'
]

/** What one layer does to a held response in its turn, and what follows from that for the status and headers. */
export class ResponseChanges {
  readonly #reply: AnyReply
  readonly #oldPayload: unknown
  readonly #oldStatus: number
  readonly #oldHeaders: Record<string, unknown>
  readonly #oldRawType: unknown
  /** Set if the old payload is a web `Response`. */
  readonly #shownResponse: ShownResponse | undefined
  readonly #notedHeaders = new Set<string>()
  #hasSetStatus = false
  #isLengthUnknown = false

  constructor (held: HeldResponse) {
    const reply = held.view()
    this.#reply = reply
    this.#oldPayload = held.payload
    // This comes first, so that the headers of a web `Response` are among the old ones.
    if (isResponse(held.payload)) this.#shownResponse = new ShownResponse(reply, held.payload)
    this.#oldStatus = held.statusCode
    this.#oldHeaders = reply.getHeaders()
    this.#oldRawType = reply.raw.getHeader('content-type')
  }

  get hasSetStatus (): boolean {
    return this.#hasSetStatus
  }

  /** Whether the new body answers HEAD, and may not be as long as the one that GET would send. */
  get isLengthUnknown (): boolean {
    return this.#isLengthUnknown
  }

  noteStatus (): void {
    this.#hasSetStatus = true
  }

  /** A layer keeps a header by setting it to the value that it has, which no comparison would show. */
  noteHeader (name: string): void {
    this.#notedHeaders.add(name.toLowerCase())
  }

  hasSetHeader (name: string): boolean {
    return this.#notedHeaders.has(name) || this.#reply.getHeader(name) !== this.#oldHeaders[name]
  }

  /** The turn is over, and the layer has left `payload`. Returns the payload to go on with. */
  apply (payload: unknown): unknown {
    const shown = this.#shownResponse
    if (payload === this.#oldPayload) return shown === undefined ? payload : shown.toPayload()

    if (isResponse(payload)) shown?.hideHeaders()
    else shown?.keepHeadOnReply()
    this.#fitHeadTo(payload, false)
    return payload
  }

  /** The layer calls `reply.send(payload)` or, with `isNotFound`, `reply.callNotFound()`. Returns what to send. */
  prepareToSend (payload: unknown, isNotFound: boolean, typeBeforeNext: unknown): unknown {
    this.#adoptRawType()
    if (payload === this.#oldPayload && !isNotFound) return this.#prepareToResend()

    const hasSetType = this.hasSetHeader('content-type')
    if (isResponse(payload)) this.#shownResponse?.hideHeaders()
    else this.#shownResponse?.hideHeaders(hasSetType ? ['content-length'] : ['content-type', 'content-length'])

    this.#fitHeadTo(payload, isNotFound)
    if (!hasSetType && !this.#oldTypeFits(payload, typeBeforeNext)) removeHeader(this.#reply, 'content-type')
    return payload
  }

  /** The type that the old response left on the reply would win over one that the layer sets on the raw response. */
  #adoptRawType (): void {
    const rawType = this.#reply.raw.getHeader('content-type')
    const hasSetRawType = rawType !== undefined && rawType !== this.#oldRawType
    if (!hasSetRawType || this.hasSetHeader('content-type')) return
    this.noteHeader('content-type')
    this.#reply.header('content-type', rawType)
  }

  #prepareToResend (): unknown {
    // The payload is serialized already, so a serializer that the handler has set must not get it again.
    // `null` is Fastify's own value for none, which its types leave out.
    Reflect.apply(this.#reply.serializer, this.#reply, [null])
    // Fastify would serialize a `null` body as JSON.
    return this.apply(this.#oldPayload) ?? undefined
  }

  /** Whether the old content type is right for `payload` too. If not, Fastify is to choose one. */
  #oldTypeFits (payload: unknown, typeBeforeNext: unknown): boolean {
    const type = this.#reply.getHeader('content-type')
    const needsSerializing = !isSendable(payload)
    if (needsSerializing && String(type).startsWith('text/')) return false
    if (!guessedTypes.includes(type)) return true
    return type === typeBeforeNext && !needsSerializing
  }

  /** Takes from the head whatever was true only of the old body. */
  #fitHeadTo (body: unknown, isNotFound: boolean): void {
    const reply = this.#reply
    const keepsRange = !isNotFound && this.#oldRangeFits(body)
    // A body that is not the part which was asked for can only be sent as a whole response.
    if (reply.statusCode === 206 && !keepsRange && !this.hasSetHeader('content-range')) reply.code(200)

    const status = this.#statusWith(body)
    // A 304 stands for the old body, and has to repeat what identifies it and how to cache it.
    const standsForOld = status === 304
    // A 5xx counts even if it is no change: Fastify's own keeps the headers that the handler meant for its success.
    const hasNewMeaning = isNotFound || status >= 500 || (status !== this.#oldStatus && !standsForOld)

    const stale: HeaderKind[] = ['length']
    if (!keepsRange) stale.push('range')
    if (!isMadeFrom(this.#oldPayload, body)) stale.push('coding')
    if (!standsForOld) stale.push('validators')
    if (hasNewMeaning) stale.push('handling')
    dropHeaders(reply, stale, (name) => this.hasSetHeader(name))

    this.#isLengthUnknown = reply.request.method === 'HEAD' && !isNotFound && mayBeLeftOut(this.#oldPayload)
  }

  #statusWith (body: unknown): number {
    return isResponse(body) ? body.status : this.#reply.statusCode
  }

  /** Whether the old `Content-Range` is true of `body` too. */
  #oldRangeFits (body: unknown): boolean {
    const status = this.#statusWith(body)
    if (status !== this.#oldStatus) return false
    // The range of a 416 gives the size of the resource, and says nothing of the body.
    if (status === 416) return true

    const range = this.#oldHeaders['content-range']
    if (status !== 206 || range === undefined) return isMadeFrom(this.#oldPayload, body)

    const bounds = /^bytes (\d+)-(\d+)\//i.exec(String(range))
    // A range in another unit, such as rows, does not depend on the bytes.
    if (bounds === null) return true
    // The length of a stream is not known in time.
    if (!isBytes(body)) return isMadeFrom(this.#oldPayload, body)

    const [, first, last] = bounds
    return Buffer.byteLength(body) === Number(last) - Number(first) + 1
  }
}
