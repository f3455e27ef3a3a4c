import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { RunWithDeferOptions } from '../types/core'
import { runAsCurrentCommand } from './ambient'
import { currentUnitOfWork, UnitOfWork } from './deferred/unit-of-work'
import type { ReportSource } from './run/report'
import { Runner, type RunnerSettings } from './run/runner'
import { Scheduler } from './run/scheduler'
import { schedulerOf, settingsOf } from './scope/declarations'
import { InvalidArgument, Overloaded } from './support/errors'
import { stderr } from './support/logger'
import { commandRules, defaults } from './support/options'
import * as is from './support/validate'

// A "command" is a function that stands in the place of a request: a script, a cron tick, a message or a job's attempt.

export interface Command<Result> {
  readonly scheduler: Scheduler
  readonly settings: Partial<RunnerSettings>
  readonly source: ReportSource & { readonly scope?: object }
  readonly succeeded?: ((result: Result) => boolean) | undefined
}

function withDefaults (settings: Partial<RunnerSettings>): RunnerSettings {
  return {
    always: settings.always ?? defaults.always,
    timeout: settings.timeout ?? defaults.timeout,
    maxCallbacks: settings.maxCallbacks ?? defaults.maxCallbacks,
    overflow: settings.overflow ?? defaults.overflow,
    inline: false,
    onError: settings.onError,
    waitUntil: settings.waitUntil
  }
}

/** Awaits `fn`, stores its jobs and runs its callbacks, then returns its result or rethrows its error. */
export async function runCommand<Result> (
  fn: () => Result,
  { scheduler, settings, source, succeeded }: Command<Awaited<Result>>
): Promise<Awaited<Result>> {
  const unitOfWork = new UnitOfWork(currentUnitOfWork())
  const runner = new Runner(scheduler, withDefaults(settings), Object.assign(source, { unitOfWork }))

  async function runDeferredWork (ok: boolean, error?: unknown): Promise<void> {
    unitOfWork.end()
    runner.setOutcome({ ok, statusCode: undefined, aborted: false, error })
    runner.unref()
    await runner.finished()
  }

  // A shutdown waits for the command itself, too.
  runner.ref()
  try {
    const result = await unitOfWork.run(() => runAsCurrentCommand(runner, fn))
    const ok = succeeded === undefined || Boolean(await succeeded(result))
    const failureToStore = await runner.durableJobs?.store(ok)
    if (ok && failureToStore !== undefined) throw failureToStore
    await runDeferredWork(ok)
    return result
  } catch (error) {
    await runDeferredWork(false, error)
    throw error
  }
}

function checkArguments<Options extends RunWithDeferOptions<any>> (fn: unknown, options: Options | undefined): Options {
  is.checkArgument('runWithDefer()', fn, is.func)
  return is.checkOptions('runWithDefer()', options, commandRules as is.Rules<Options>, InvalidArgument)
}

/** Awaits `fn`, runs what it deferred, then returns its result or rethrows its error. */
export async function runWithDefer<Result> (
  fn: () => Result,
  options?: RunWithDeferOptions<Awaited<Result>>
): Promise<Awaited<Result>> {
  const { log = stderr, succeeded, ...settings } = checkArguments(fn, options)
  const source = { log: log as FastifyBaseLogger }
  return runCommand(fn, { scheduler: new Scheduler(), settings, source, succeeded })
}

/** `app.runWithDefer`. It uses the app's logger, limits and `onError`, but not its `always`. */
export async function runWithDeferInApp<Result> (
  this: FastifyInstance,
  fn: () => Result,
  options?: RunWithDeferOptions<Awaited<Result>>
): Promise<Awaited<Result>> {
  is.checkThis(this, 'app', 'runWithDefer')
  const { log = this.log, succeeded, ...ownSettings } = checkArguments(fn, options)
  const { timeout, maxCallbacks, overflow, onError, waitUntil } = settingsOf(this)
  const settings = { timeout, maxCallbacks, overflow, onError, waitUntil, ...ownSettings }
  const source = { log: log as FastifyBaseLogger, scope: this }

  const scheduler = schedulerOf(this)!
  if (scheduler.mustReject(overflow)) {
    const error = new Overloaded()
    scheduler.onRejected(source, error)
    throw error
  }
  return runCommand(fn, { scheduler, settings, source, succeeded })
}
