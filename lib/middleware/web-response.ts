import type { AnyReply } from '../../types/core'
import { removeHeader } from '../add-on'
import { isBeingRead } from './body'

/** These describe how a `Response` came here, and not what goes to the client. */
const hopByHopHeaders = ['connection', 'keep-alive', 'transfer-encoding']

interface ShownHeader {
  /** What the reply had of its own. */
  readonly original: unknown
  /** What the reply was made to show, as JSON, because `set-cookie` is a list that changes in place. */
  readonly shown: string
}

/**
 * Shows the status and headers of a web `Response` on the reply, for one layer's turn.
 * Fastify itself reads them only after the `onSend` hooks.
 */
export class ShownResponse {
  readonly #reply: AnyReply
  readonly #response: Response
  readonly #originalStatus: number
  readonly #headers = new Map<string, ShownHeader>()

  constructor (reply: AnyReply, response: Response) {
    this.#reply = reply
    this.#response = response
    this.#originalStatus = reply.statusCode
    reply.raw.statusCode = response.status
    for (const [name, value] of response.headers) {
      if (!hopByHopHeaders.includes(name)) this.#showHeader(name, value)
    }
  }

  /** The layer has kept the `Response`. Returns the payload to go on with, which has the layer's changes. */
  toPayload (): unknown {
    const response = this.#response
    const { raw } = this.#reply
    const hasNewStatus = raw.statusCode !== response.status
    if (hasNewStatus) {
      this.keepHeadOnReply()
      return response.body
    }

    const changedNames = this.hideHeaders()
    raw.statusCode = this.#originalStatus
    // A body that is being read cannot be given to another `Response`.
    if (changedNames.length === 0 || isBeingRead(response)) return response

    // Its headers would win over those that the layer has put on the reply.
    const headers = [...response.headers].filter(([name]) => !changedNames.includes(name))
    return new Response(response.body, { status: response.status, statusText: response.statusText, headers })
  }

  /** Makes its status and headers the reply's own, for another body. */
  keepHeadOnReply (): void {
    const reply = this.#reply
    // This tells Fastify that the status was chosen.
    reply.code(reply.statusCode)
    if (this.#headers.has('content-length')) removeHeader(reply, 'content-length')
  }

  /** Takes its headers off the reply again, except those that the layer has set or removed. Returns their names. */
  hideHeaders (names = [...this.#headers.keys()]): string[] {
    const changedNames = []
    for (const name of names) {
      const { original, shown } = this.#headers.get(name) ?? {}
      if (this.#currentValueOf(name) === shown) this.#restoreHeader(name, original)
      else changedNames.push(name)
    }
    return changedNames
  }

  #showHeader (name: string, value: string): void {
    // `set-cookie` comes once for each cookie, and only the first time is the reply's value its own.
    const earlier = this.#headers.get(name)
    const original = earlier === undefined ? structuredClone(this.#reply.getHeader(name)) : earlier.original
    this.#reply.header(name, value)
    this.#headers.set(name, { original, shown: this.#currentValueOf(name) })
  }

  #restoreHeader (name: string, original: unknown): void {
    removeHeader(this.#reply, name)
    if (original !== undefined) this.#reply.header(name, original)
  }

  #currentValueOf (name: string): string {
    return JSON.stringify(this.#reply.getHeader(name))
  }
}
