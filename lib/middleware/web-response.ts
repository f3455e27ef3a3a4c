import type { AnyReply } from '../../types/core'
import { removeHeader } from '../add-on'

/** These describe how a `Response` came here, and not what goes to the client. */
const hopByHop = ['connection', 'keep-alive', 'transfer-encoding']

/** Fastify reads a web `Response` only after the `onSend` hooks, so this shows its status and headers on the reply for one layer's turn. */
export class ShownResponse {
  readonly #reply: AnyReply
  readonly #response: Response
  readonly #statusBefore: number
  /** For each of its headers, what the reply had before and what it has been made to show. */
  readonly #headers = new Map<string, { before: unknown, shown?: string }>()

  constructor (reply: AnyReply, response: Response) {
    this.#reply = reply
    this.#response = response
    this.#statusBefore = reply.statusCode
    reply.raw.statusCode = response.status
    for (const [name, value] of response.headers) {
      if (hopByHop.includes(name)) continue
      const { before } = this.#headers.get(name) ?? { before: structuredClone(reply.getHeader(name)) }
      this.#headers.set(name, { before, shown: JSON.stringify(reply.header(name, value).getHeader(name)) })
    }
  }

  /** The layer has left the `Response` as the payload. Returns the one to go on with: the same, unless the layer has changed it. */
  settle (): unknown {
    const response = this.#response
    const { raw } = this.#reply
    if (raw.statusCode !== response.status) return this.dissolve(response.body)
    const edited = this.hide()
    raw.statusCode = this.#statusBefore
    if (edited.length === 0 || response.bodyUsed || response.body?.locked === true) return response
    const { body, status, statusText, headers } = response
    return new Response(body, { status, statusText, headers: [...headers].filter(([name]) => !edited.includes(name)) })
  }

  /** Its status and headers stay on the reply, for another body. */
  dissolve (body: unknown): unknown {
    const reply = this.#reply
    reply.code(reply.statusCode)
    if (this.#headers.has('content-length')) removeHeader(reply, 'content-length')
    return body
  }

  /** Takes its headers off the reply again, except those that the layer has set or removed. Returns the names of those. */
  hide (names = [...this.#headers.keys()]): string[] {
    const reply = this.#reply
    return names.filter((name) => {
      const { before, shown } = this.#headers.get(name) ?? {}
      if (JSON.stringify(reply.getHeader(name)) !== shown) return true
      removeHeader(reply, name)
      if (before !== undefined) reply.header(name, before)
      return false
    })
  }
}
