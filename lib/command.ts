import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { RunWithDeferOptions } from '../types/core'
import { withCurrentRun } from './ambient'
import { currentOwner, Owner } from './deferred/owner'
import { schedulerOf, settingsOf } from './scope/declarations'
import type { Source } from './run/report'
import { Run, type Settings } from './run/run'
import { Scheduler } from './run/scheduler'
import { InvalidArgument, Overloaded } from './support/errors'
import { stderr } from './support/logger'
import { commandRules, defaults } from './support/options'
import * as is from './support/validate'

// A command is a function that stands in the place of a request: a script, a cron tick, a message, a job's attempt.

export interface Command<Result> {
  readonly scheduler: Scheduler
  readonly settings: Partial<Settings>
  readonly source: Source & { readonly scope?: object }
  readonly succeeded?: ((result: Result) => boolean) | undefined
}

/** Awaits `fn`, stores its jobs and runs its callbacks, then returns its result or rethrows its error. */
export async function runCommand<Result> (fn: () => Result, { scheduler, settings, source, succeeded }: Command<Awaited<Result>>): Promise<Awaited<Result>> {
  const { always = defaults.always, timeout = defaults.timeout, maxCallbacks = defaults.maxCallbacks, overflow = defaults.overflow, onError, waitUntil } = settings
  const owner = new Owner(currentOwner())
  const run = new Run(scheduler, { always, timeout, maxCallbacks, overflow, inline: false, onError, waitUntil }, Object.assign(source, { owner }))

  async function finish (ok: boolean, error?: unknown): Promise<void> {
    owner.hasEnded = true
    run.conclude({ ok, statusCode: undefined, aborted: false, error })
    run.unhold()
    await run.finished()
  }

  run.hold()
  try {
    const result = await owner.call(withCurrentRun<Result>, undefined, run, fn)
    const ok = succeeded === undefined || Boolean(await succeeded(result))
    const failure = await run.participant?.prepare(ok)
    if (ok && failure !== undefined) throw failure
    await finish(ok)
    return result
  } catch (error) {
    await finish(false, error)
    throw error
  }
}

function checkCommand<Result> (fn: unknown, options: RunWithDeferOptions<Result> | undefined): RunWithDeferOptions<Result> {
  is.checkArgument('runWithDefer()', fn, is.func)
  return is.checkOptions('runWithDefer()', options, commandRules, InvalidArgument)
}

/** Awaits `fn`, runs what it deferred, then returns its result or rethrows its error. */
export async function runWithDefer<Result> (fn: () => Result, options?: RunWithDeferOptions<Awaited<Result>>): Promise<Awaited<Result>> {
  const { log = stderr, succeeded, ...settings } = checkCommand(fn, options)
  return runCommand(fn, { scheduler: new Scheduler(), settings, source: { log: log as FastifyBaseLogger }, succeeded })
}

/** `app.runWithDefer`. */
export async function runWithDeferInApp<Result> (this: FastifyInstance, fn: () => Result, options?: RunWithDeferOptions<Awaited<Result>>): Promise<Awaited<Result>> {
  is.checkThis(this, 'app', 'runWithDefer')
  const { log = this.log, succeeded, ...own } = checkCommand(fn, options)
  const { timeout, maxCallbacks, overflow, onError, waitUntil } = settingsOf(this)
  const scheduler = schedulerOf(this)!
  const source = { log: log as FastifyBaseLogger, scope: this }
  if (scheduler.refuses(overflow)) throw scheduler.reject(source, new Overloaded())
  return runCommand(fn, { scheduler, settings: { timeout, maxCallbacks, overflow, onError, waitUntil, ...own }, source, succeeded })
}
