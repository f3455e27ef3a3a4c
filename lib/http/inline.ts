import type { Exchange } from './exchange'
import { afterSenderReturns, type Step } from './gate'
import { statusOf } from './payload'

/** Runs a request's work before its response is sent, judged by the status that is about to go out. */
export function inlineStep (exchange: Exchange): Step {
  let awaitsUser = false
  return {
    get awaitsUser () { return awaitsUser },
    onSend (payload, proceed) {
      afterSenderReturns(() => { awaitsUser = true })
      const { watcher } = exchange
      const statusCode = statusOf(exchange.reply!, payload)
      exchange.conclude({ ok: statusCode < 400, statusCode, aborted: watcher.isOrphaned, error: watcher.error })
      if (exchange.hasWork) exchange.work.finished().then(() => proceed(undefined, payload))
      else proceed(undefined, payload)
    }
  }
}
