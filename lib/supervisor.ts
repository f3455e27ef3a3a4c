import type { FastifyBaseLogger } from 'fastify'
import type { AnyRequest, Outcome } from '../types/core'
import { Call, type Task } from './call'
import { Abandoned } from './errors'
import { stderr } from './logger'
import { defaults } from './options'
import { report, type ErrorListener } from './report'
import { Runner } from './runner'

/** The ways in which a task that should run can fail to complete. */
export type Loss = 'failed' | 'timedOut' | 'dropped' | 'abandoned'

const messages = {
  failed: 'deferred work failed',
  timedOut: 'deferred work timed out',
  abandoned: 'deferred work was abandoned'
}

export interface Settings {
  readonly always: boolean
  readonly timeout: number
  readonly maxCallbacks: number
  readonly overflow: 'reject' | 'drop'
  readonly onError?: ErrorListener
  readonly waitUntil?: (promise: Promise<void>) => unknown
}

/** The request or command that the work belongs to. */
export interface Origin {
  readonly log: FastifyBaseLogger
  readonly request?: AnyRequest
  readonly statusCode?: number
  /** Told of each callback that is accepted. */
  onDefer? (): void
}

/** Runs tasks on demand and accounts for each. This is all that a collection needs to work alone. */
export class Supervisor {
  readonly runner: Runner
  readonly settings: Settings
  readonly origin: Origin

  constructor (runner: Runner, settings: Settings, origin: Origin) {
    this.runner = runner
    this.settings = settings
    this.origin = origin
  }

  static standalone (): Supervisor {
    return new Supervisor(new Runner(), defaults, { log: stderr })
  }

  /** What tasks are told when they are invoked by hand, before any outcome. */
  get outcome (): Outcome {
    return { ok: true, statusCode: this.origin.statusCode, aborted: false, error: undefined }
  }

  /** Called before a callback is added. Throws to refuse it. */
  admit (): void {}

  /** Called after a callback is added. */
  wake (): void {}

  /** Runs what `next` returns, one task after another, until it returns nothing. */
  async invoke (next: () => Task | undefined): Promise<void> {
    let task: Task | undefined
    while ((task = next()) !== undefined) await this.call(task)
  }

  protected call (task: Task): Promise<void> {
    if (this.runner.closed) return Promise.resolve(this.lose(task, 'abandoned', new Abandoned()))
    return new Promise((resolve) => {
      if (new Call(task, this, { resume: resolve }).start()) resolve()
    })
  }

  /** Counts and reports a task that did not complete. */
  lose (task: Task, loss: Loss, error: unknown): void {
    this.runner.stats[loss]++
    task.scope.runInAsyncScope(() => {
      if (loss === 'dropped') this.runner.logOverload(this.origin.log, error as Error)
      this.report(error, task.name, loss === 'dropped' ? undefined : messages[loss])
    })
  }

  /** Tells `onError`, and the log if there is a `message`. */
  report (error: unknown, name: string | undefined, message: string | undefined): void {
    const { log, request } = this.origin
    report(log, this.settings.onError, error, { name, request }, message, { callback: name })
  }
}
