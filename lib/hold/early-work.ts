import type { AnyReply, AnyRequest } from '../../types/core'
import { replaceHooks, type Hook } from '../fastify/routes'
import { breakOf } from '../request/breaks'
import { restoreSocket } from '../request/connection'
import type { Exchange } from '../request/exchange'
import type { OnSendDone } from '../request/interceptor'
import { nextTurn } from '../support/async'
import type { HeldResponse, Step } from './held-response'

/** What a request's run has to do before the response is sent: store its durable jobs, then run its inline work. */
export class EarlyWork implements Step {
  runsInline = false
  readonly #exchange: Exchange
  readonly #ownSendHooks: Hook[]

  constructor (exchange: Exchange, ownSendHooks: Hook[]) {
    this.#exchange = exchange
    this.#ownSendHooks = ownSendHooks
  }

  get isNeeded (): boolean {
    const { existingRun: run } = this.#exchange
    return run !== undefined && (run.participant !== undefined || run.settings.inline)
  }

  onHeld (response: HeldResponse): void {
    if (response.isBypassed || breakOf(response.state.raw) !== undefined) return response.proceed()
    const { request, slots, run, watcher } = this.#exchange
    if (watcher.error !== undefined) watcher.noteStatus(response.view(), response.payload)
    const outcome = this.#exchange.askApp(watcher.judge(response.statusCode))
    Promise.resolve(run.participant?.prepare(outcome.ok)).then(async (failure) => {
      if (failure !== undefined && outcome.statusCode < 400) return this.#sendUnavailable(response, failure)
      if (run.settings.inline) {
        nextTurn().then(() => { this.runsInline = true })
        restoreSocket(request, slots.connection)
        run.conclude(outcome)
        await run.finished(false) // not for a transaction, which may be waiting for this very response
      }
      response.proceed()
    })
  }

  /**
   * The app's `onSend` hooks have run for the first response, and may have committed and released a connection.
   * So this one gets its body from the error handler, and passes none of the app's `onError` or `onSend` hooks.
   */
  #sendUnavailable (response: HeldResponse, error: unknown): void {
    replaceHooks(this.#exchange.request, { onError: null, onSend: [deferOmitHeadBody, ...this.#ownSendHooks] })
    response.fail(error, 503, false)
  }
}

/** Stands in for the hook that Fastify gives its own HEAD routes, which is skipped with the app's. */
function deferOmitHeadBody (request: AnyRequest, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  const hasKnownLength = typeof payload === 'string' || Buffer.isBuffer(payload)
  if (request.method !== 'HEAD' || !hasKnownLength) return done(null, payload)
  reply.header('content-length', String(Buffer.byteLength(payload)))
  done(null, null)
}
